package audit

import (
	"context"
	"maps"
	"time"
)

// maxQueueChecks bounds the queues of retries that one round looks at. They are chosen at random.
const maxQueueChecks = 200

type queueID struct {
	endpoint string
	wait     time.Duration
}

// freeStranded is for a retry that one server of a cluster has lost. If that server runs the queue's consumer, the
// retry is never sent, and yet counts as waiting. So a consumer that has passed over the same retry in two rounds is
// created again, until it lands on another server.
func (a *Auditor) freeStranded(ctx context.Context, endpoints map[string]*toCome, queues map[string]map[time.Duration]uint64) error {
	maps.DeleteFunc(a.stranded, func(q queueID, _ uint64) bool { return queues[q.endpoint][q.wait] == 0 })
	checks := 0
	for id := range endpoints {
		for wait := range queues[id] {
			checks++
			if checks > maxQueueChecks {
				return nil
			}
			if err := a.checkQueue(ctx, queueID{endpoint: id, wait: wait}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (a *Auditor) checkQueue(ctx context.Context, q queueID) error {
	place, err := a.retries.PassedOver(ctx, q.endpoint, q.wait)
	if err != nil {
		return err
	}
	if place == 0 || place != a.stranded[q] {
		a.stranded[q] = place
		return nil
	}
	delete(a.stranded, q)
	a.logger.Warn("a consumer has passed over a retry, and is created again", "endpoint", q.endpoint, "wait", q.wait)
	return a.retries.Restart(ctx, q.endpoint, q.wait)
}
