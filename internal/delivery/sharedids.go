package delivery

import (
	"hash/maphash"
	"log/slog"
	"sync"

	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
)

// sharedIDMemory is how many of the latest deliveries in the format Bluvo are always remembered. Up to twice as many
// are, in about 10 MB.
const sharedIDMemory = 100_000

// sharedIDs notices when an endpoint with the format Bluvo is sent two events with one id. The body's eventId has no
// source, so a receiver takes the second event for a repeat, and drops it with a 2xx.
//
// It only reports. A body must be the same on every attempt and replica, so the eventId cannot depend on what one
// process remembers. The zero value is ready to use, and safe for concurrent use.
type sharedIDs struct {
	mu            sync.Mutex
	seed          maphash.Seed
	recent, older map[uint64]idUse
	logLimit      *rate.Limiter
}

// An idUse is the first event that an endpoint was sent with some id.
type idUse struct{ webhookID, sequence uint64 }

// check reports whether the endpoint was sent another event with the entry's id, and logs it if so.
func (s *sharedIDs) check(log *slog.Logger, to *endpoint.Endpoint, entry *eventlog.Entry) bool {
	bluvo := (to.Webhook != nil && to.Webhook.Format == format.Bluvo) || (to.Global != nil && to.Global.Format == format.Bluvo)
	if !bluvo || entry.Sequence == 0 {
		return false
	}
	first, shared := s.remember(to.ID, entry)
	if shared && s.logLimit.Allow() {
		log.Warn("two events have the same eventId in the format bluvo, so the receiver may drop this one as a repeat; "+
			"give events ids that differ across sources and tenants, or have the receiver compare webhook-id",
			"endpoint", to.ID, "sequence", entry.Sequence, "webhook_id", entry.WebhookID, "other_sequence", first.sequence)
	}
	return shared
}

func (s *sharedIDs) remember(endpointID string, entry *eventlog.Entry) (first idUse, shared bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recent == nil {
		s.seed, s.recent, s.logLimit = maphash.MakeSeed(), map[uint64]idUse{}, rate.NewLimiter(1, 100)
	}
	key := maphash.Comparable(s.seed, [2]string{endpointID, entry.Event.ID})
	use := idUse{webhookID: maphash.String(s.seed, entry.WebhookID), sequence: entry.Sequence}
	first, found := s.recent[key]
	if !found {
		first, found = s.older[key]
	}
	if !found {
		first = use
	}
	if len(s.recent) >= sharedIDMemory {
		s.older, s.recent = s.recent, map[uint64]idUse{}
	}
	s.recent[key] = first
	return first, first.webhookID != use.webhookID
}
