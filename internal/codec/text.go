package codec

import (
	"slices"

	"github.com/flowpm/flowpm/report"
)

// Table interns texts, so that records in memory can share them.
type Table struct {
	// Texts is only appended to, so a Reader may use an earlier copy of the slice.
	Texts []string
	// Places finds a text in Texts. Without it they are searched, which suits a few.
	Places map[string]int
	// PhrasesOnly leaves other texts in the record's bytes.
	PhrasesOnly bool
}

func (t *Table) place(s string) int {
	if t.Places == nil {
		if i := slices.Index(t.Texts, s); i >= 0 {
			return i
		}
	} else if i, seen := t.Places[s]; seen {
		return i
	} else {
		t.Places[s] = len(t.Texts)
	}
	t.Texts = append(t.Texts, s)
	return len(t.Texts) - 1
}

// Text codes a string that may be one flow's own, such as a name.
func Text[T ~string](c *Coder, v *T) {
	if c.Table != nil && !c.Table.PhrasesOnly {
		interned(c, v)
	} else {
		inline(c, v)
	}
}

// Phrase codes a string that many flows are likely to share, such as a status.
// Without a Table it is the same as Text.
func Phrase[T ~string](c *Coder, v *T) {
	if c.Table != nil {
		interned(c, v)
	} else {
		inline(c, v)
	}
}

// OptionalPhrases codes phrases that may be unknown.
func OptionalPhrases[T ~string](c *Coder, phrases ...*report.Optional[T]) {
	for _, p := range phrases {
		c.flag(&p.Known)
		if p.Known {
			Phrase(c, &p.Value)
		}
	}
}

func inline[T ~string](c *Coder, v *T) {
	n := Count(c, len(*v))
	if c.reading {
		*v = T(c.take(n))
	} else {
		c.data = append(c.data, *v...)
	}
}

func interned[T ~string](c *Coder, v *T) {
	var place int
	if !c.reading {
		place = c.Table.place(string(*v))
	}
	Int(c, &place)
	c.Require(place >= 0 && place < len(c.Table.Texts))
	if c.reading && !c.damaged {
		*v = T(c.Table.Texts[place])
	}
}
