package setting

import (
	"fmt"
	"strings"
)

// FieldError is a fault in settings, and says which, so that a file's reader can give the line.
type FieldError struct {
	// Keys are those of the configuration file, with the likeliest culprit first.
	Keys []string
	Err  error
}

func (e *FieldError) Error() string { return e.Err.Error() }

func (e *FieldError) Unwrap() error { return e.Err }

// Faultf returns a *FieldError. Spaces divide the keys.
func Faultf(keys, format string, args ...any) error {
	return &FieldError{Keys: strings.Fields(keys), Err: fmt.Errorf(format, args...)}
}
