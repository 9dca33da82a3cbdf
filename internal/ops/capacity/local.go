package capacity

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// balancesSubject is where each balance-monitor replica responds with the usage of its local store. No stream stores it.
	balancesSubject = "ledgerhook.usage.balances"
	// The first replica has firstReplyWait to respond, and each other one nextReplyWait more.
	firstReplyWait, nextReplyWait = time.Second, 50 * time.Millisecond
	maxReplies                    = 16
)

// A Local is a store in the files of one process.
type Local struct {
	// Dir is the store's folder, or empty for the system's temporary one.
	Dir string
	// Bytes returns the size of the files. It must be cheap, and safe for concurrent use.
	Bytes func() int64
	// VolumeSize, if above 0, is a quota that the file system does not show.
	VolumeSize int64
	// Keep is how long the store keeps what an event adds to it.
	Keep time.Duration
}

// A disk is a file system. Free leaves out what is reserved for root.
type disk struct {
	// ID is the same for all the folders of one file system on one host.
	ID   string  `json:"id"`
	Used float64 `json:"used"`
	Free float64 `json:"free"`
}

// A usage is one measurement of a Local.
type usage struct {
	// Replica tells the processes apart.
	Replica     string  `json:"replica"`
	Bytes       float64 `json:"bytes"`
	VolumeSize  float64 `json:"volume_size"`
	KeepSeconds float64 `json:"keep_seconds"`
	Disk        disk    `json:"disk"`
	// Problem says why there is no Disk.
	Problem string `json:"problem,omitzero"`
}

func (u usage) keep() time.Duration { return time.Duration(u.KeepSeconds * float64(time.Second)) }

func (l Local) measure() usage {
	u := usage{Bytes: float64(l.Bytes()), VolumeSize: float64(l.VolumeSize), KeepSeconds: l.Keep.Seconds()}
	var err error
	u.Disk, err = readDisk(cmp.Or(l.Dir, os.TempDir()))
	if err != nil {
		u.Problem = err.Error()
	}
	return u
}

// ReportBalances tells every Watcher that asks about the balances' local store, until stop is called.
func ReportBalances(nc *nats.Conn, store Local) (stop func(), err error) {
	replica := rand.Text()
	sub, err := nc.Subscribe(balancesSubject, func(request *nats.Msg) {
		u := store.measure()
		u.Replica = replica
		if text, err := json.Marshal(u); err == nil {
			_ = request.Respond(text) // the Watcher reports a store that it does not hear of as unknown
		}
	})
	if err != nil {
		return nil, fmt.Errorf("subscribe to %s: %w", balancesSubject, err)
	}
	return func() { _ = sub.Unsubscribe() }, nil // it fails only once the connection is closed
}

// askBalances returns the usage of each replica that responds in time.
func askBalances(ctx context.Context, nc *nats.Conn) (replicas []usage) {
	sub, err := nc.SubscribeSync(nc.NewInbox())
	if err != nil {
		return nil
	}
	defer sub.Unsubscribe() //nolint:errcheck // it fails only once the connection is closed
	if nc.PublishRequest(balancesSubject, sub.Subject, nil) != nil {
		return nil
	}
	for wait := firstReplyWait; len(replicas) < maxReplies; wait = nextReplyWait {
		ctx, cancel := context.WithTimeout(ctx, wait)
		reply, err := sub.NextMsgWithContext(ctx)
		cancel()
		var u usage
		if err != nil || json.Unmarshal(reply.Data, &u) != nil {
			break
		}
		replicas = append(replicas, u)
	}
	return replicas
}
