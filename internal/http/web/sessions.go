package web

import (
	"cmp"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/report"
)

type sessionsPage struct {
	Sessions []sessionRecord `json:"sessions"`
	Next     cursor          `json:"next"`
}

type sessionKey struct {
	Peer   netip.AddrPort `json:"peer"`
	FlowID uint16         `json:"flow_id"`
}

type sessionRecord struct {
	sessionKey
	Flow         string                  `json:"flow"`
	Direction    report.Direction        `json:"direction"`
	Extended     bool                    `json:"extended"`
	KeyID        report.Optional[string] `json:"key_id"`
	Started      time.Time               `json:"started"`
	LastHeard    time.Time               `json:"last_heard"`
	Packets      uint64                  `json:"packets"`
	Bytes        uint64                  `json:"bytes"`
	PayloadBytes uint64                  `json:"payload_bytes"`
}

func newSessionRecord(s fpm.Session) sessionRecord {
	return sessionRecord{
		sessionKey: sessionKey{s.Peer, s.FlowID},
		Flow:       s.Flow.String(), Direction: s.Direction, Extended: s.Extended,
		KeyID:   report.Optional[string]{Value: s.KeyID, Known: s.KeyID != ""},
		Started: s.Started, LastHeard: s.LastHeard,
		Packets: s.Counts.Packets, Bytes: s.Counts.Bytes, PayloadBytes: s.Counts.PayloadBytes,
	}
}

// Sessions lists those of a Responder, which may be nil.
func Sessions(responder *fpm.Responder) Route { return Route{"sessions", listSessions(responder)} }

func listSessions(responder *fpm.Responder) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		request, err := parsePage[sessionKey](r.URL.RawQuery)
		if err != nil {
			writeError(w, http.StatusBadRequest, err)
			return
		}
		var all []fpm.Session
		if responder != nil {
			all = responder.Sessions()
		}
		writeJSON(w, http.StatusOK, pageOfSessions(all, request))
	}
}

// pageOfSessions takes the sessions in the order of Responder.Sessions.
func pageOfSessions(all []fpm.Session, request pageRequest[sessionKey]) sessionsPage {
	start, _ := slices.BinarySearchFunc(all, request.from, func(s fpm.Session, k sessionKey) int {
		return cmp.Or(s.Peer.Compare(k.Peer), cmp.Compare(s.FlowID, k.FlowID))
	})
	page := sessionsPage{Sessions: []sessionRecord{}}
	for _, s := range all[start:] {
		if len(page.Sessions) == request.limit {
			page.Next = cursorAt(sessionKey{s.Peer, s.FlowID})
			break
		}
		page.Sessions = append(page.Sessions, newSessionRecord(s))
	}
	return page
}
