package bench

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

// The cases that measure storage cannot use the function transaction, whose ids count up and whose hash is constant. This
// file makes webhooks that are as large as Blnk's and as hard to compress, which a test checks against a recording.

// A noise is a repeatable source of ids.
type noise struct{ *rand.Rand }

// noiseFor returns the same numbers for the same arguments, and unrelated ones for any others.
func noiseFor(kind string, n int) noise {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], uint64(n)) //nolint:gosec // n is not negative
	copy(seed[8:], kind)
	return noise{rand.New(rand.NewChaCha8(seed))}
}

func (r noise) uuid() string {
	return fmt.Sprintf("%08x-%04x-4%03x-%04x-%012x", r.Uint32(), r.Uint32N(1<<16), r.Uint32N(1<<12), 0x8000+r.Uint32N(1<<14), r.Uint64N(1<<48))
}

func blnkTransactionID(n int) string { return "txn_" + noiseFor("transaction", n).uuid() }

// blnkWebhook returns the body of Blnk's webhook about transaction number n. Two in three have been through Blnk's
// queue, and so have a parent. The receiver finds n in the metadata, which comes before the real id.
func blnkWebhook(n int) []byte {
	const never = "0001-01-01T00:00:00Z"
	r := noiseFor("fields", n)
	from := r.IntN(balances)
	source, destination := "bln_"+noiseFor("balance", from).uuid(), "bln_"+noiseFor("balance", (from+1+r.IntN(balances-1))%balances).uuid()
	cents, created := 1+r.IntN(100_000), time.Now().UTC()
	amount := strings.TrimSuffix(strings.TrimRight(fmt.Sprintf("%d.%02d", cents/100, cents%100), "0"), ".")
	effective, reference, parent, queueing := created, r.uuid(), "", ""
	if n%3 != 0 {
		effective, reference, parent = created.Add(-time.Duration(r.IntN(1e6))), reference+"_q", "txn_"+r.uuid()
		queueing = fmt.Sprintf(`"QUEUED_PARENT_TRANSACTION":%q,"queue_lane":"normal","queue_pair_key":"%s|%s|USD",`, parent, source, destination)
	}
	return fmt.Appendf(nil, `{"event":%q,"data":{"allow_overdraft":false,"amount":%s,"amount_string":%[2]q,"atomic":false,"created_at":%q,`+
		`"currency":"USD","description":"Card payment","destination":%q,"effective_date":%q,"hash":"%016x%016x%016x%016x","inflight":false,`+
		`"inflight_commit_date":"`+never+`","inflight_expiry_date":"`+never+`","meta_data":{%s`+idPrefix+`%0*d"},"overdraft_limit":0,`+
		`"parent_transaction":%q,"precise_amount":%d,"precision":100,"reference":%q,"scheduled_for":"`+never+`","skip_queue":%t,`+
		`"source":%q,"status":"APPLIED","transaction_id":%q}}`,
		eventType, amount, created.Format(time.RFC3339Nano), destination, effective.Format(time.RFC3339Nano),
		r.Uint64(), r.Uint64(), r.Uint64(), r.Uint64(), queueing, idDigits, n, parent, cents, reference, parent == "", source, blnkTransactionID(n))
}

// fill stores count of Blnk's transactions from number first on, as /ingest/blnk would but in batches. It returns when
// they are delivered, folded, indexed and audited. It works in rounds, so that no large backlog builds up.
func (s *subject) fill(natsURL string, first, count int) {
	const batchSize, roundSize = 200, 50_000
	nc := s.connect(natsURL)
	if nc == nil {
		return
	}
	pub, err := publisher.New(nc, publisher.Config{})
	for done := 0; done < count && s.check(err); done += roundSize {
		r := s.receiver.expect(min(roundSize, count-done), 1, 0)
		s.share(4, 0, (r.events+batchSize-1)/batchSize, func(batch int) error {
			var events []event.Event
			for i := batch * batchSize; i < min((batch+1)*batchSize, r.events); i++ {
				e, err := intake.Blnk(blnkWebhook(first + done + i))
				if err != nil {
					return err
				}
				events = append(events, e)
			}
			_, err := pub.PublishBatch(s.ctx, events)
			return err
		})
		s.rate(r, s.waitUntilFolded)
	}
	s.drain("messages were not indexed and audited", 50*time.Millisecond, func() int64 {
		status := s.status()
		if status.Log == nil || status.Audit == nil {
			return 1
		}
		return int64(status.IndexBehind + status.Log.Last - min(status.Audit.Sequence, status.Log.Last)) //nolint:gosec // far below 2^63
	})
}
