package streams

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// serverVersionKey is where a server puts its version in the metadata of a stream that it describes.
	serverVersionKey = "_nats.ver"
	// probeTimeout bounds a request whose response is useful but not needed. A server does not respond at all to a
	// user who lacks the permission.
	probeTimeout = 2 * time.Second
)

// limits is what a NATS server and account allow.
type limits struct {
	// version is that of the server that has the streams. It is empty if that is not known, as behind a leaf node.
	version string
	payload int64
	// viaLeaf is set if the server that we are connected to passes the requests on to another domain.
	viaLeaf bool
	// duplicateWindow is 0 if the server has no limit, or was not asked.
	duplicateWindow time.Duration
	// refusedBytes, unless it is 0, is a number of bytes that the server has no room to reserve.
	refusedBytes int64
	account      *jetstream.AccountInfo
	// counted names the account's streams, if it has a limit on them. A cluster counts a stream before it can be read.
	counted []string
	// replicas is the event log's number of replicas, which selects the tier of an account that has tiers.
	replicas int
}

func readLimits(ctx context.Context, js jetstream.JetStream) (*limits, error) {
	account, err := js.AccountInfo(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the NATS account's limits: %w", err)
	}
	nc := js.Conn()
	l := &limits{account: account, payload: nc.MaxPayload()}
	if account.Limits.MaxStreams > 0 || l.hasTiers() {
		// If the list fails, a stream that is being created is merely counted twice.
		l.counted = listStreams(ctx, js)
	}
	// A leaf node's version says nothing about the server that it passes the requests to.
	if hasJetStream, _ := nc.ConnectedServerJetStream(); hasJetStream && nc.ConnectedDomain() == account.Domain {
		l.version = nc.ConnectedServerVersion()
	} else {
		l.viaLeaf = js.Options().Domain != ""
	}
	return l, nil
}

// listStreams returns the names of the account's streams, or as many of them as NATS gave in time.
func listStreams(ctx context.Context, js jetstream.JetStream) (names []string) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	for name := range js.StreamNames(ctx).Name() {
		names = append(names, name)
	}
	return names
}

func tierName(replicas int) string { return "R" + strconv.Itoa(max(replicas, 1)) }

func (l *limits) hasTiers() bool { return len(l.account.Tiers) > 0 }

// lacksTier reports whether the account allows nothing with that number of replicas.
func (l *limits) lacksTier(replicas int) bool {
	return l.hasTiers() && l.account.Tiers[tierName(replicas)].Limits == jetstream.AccountLimits{}
}

// tier returns the limits that apply to the streams, and what the account has used of them.
func (l *limits) tier() jetstream.Tier {
	if l.hasTiers() {
		return l.account.Tiers[tierName(l.replicas)]
	}
	return l.account.Tier
}

// probe returns the server's refusal of a stream with the given values, or an empty refusal if there is no response.
// A server tells its own limits in no other way. No server creates the stream, because it both allows rollups and
// denies purges, which is checked after those limits.
func probe(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig) jetstream.APIError {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	config.Name, config.AllowRollup, config.DenyPurge = Log, true, true
	_, err := js.CreateStream(ctx, config)
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok {
		return *refusal
	}
	return jetstream.APIError{}
}

// probeDuplicateWindow returns the server's limit on a duplicate window, or 0.
func probeDuplicateWindow(ctx context.Context, js jetstream.JetStream) time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	_, text, _ := strings.Cut(probe(ctx, js, jetstream.StreamConfig{Duplicates: century}).Description, "server limit of ")
	window, _ := time.ParseDuration(text) // it is 0 for any other refusal
	return window
}

// lacksRoom reports whether the server is known to be unable to reserve that many more bytes. A cluster does not say.
func lacksRoom(ctx context.Context, js jetstream.JetStream, bytes int64) bool {
	return bytes > 0 && probe(ctx, js, jetstream.StreamConfig{MaxBytes: bytes}).ErrorCode == codeNoStorage
}

// isTooOld reports whether the server lacks atomic batches, or has them as 2.12.0 does. An older server accepts a
// stream with allow_atomic, and then stores each message of a batch by itself.
func (l *limits) isTooOld() bool {
	const atomicLevel = 2 // the JetStream API level of 2.12
	return l.account.API.Level < atomicLevel || l.version == "2.12.0" || strings.HasPrefix(l.version, "2.12.0-")
}

// fixesMaxConsumers reports whether the server may refuse to change a stream's max_consumers, as 2.12.1 does.
func (l *limits) fixesMaxConsumers() bool { return l.account.API.Level <= 2 }
