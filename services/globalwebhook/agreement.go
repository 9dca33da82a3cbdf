package globalwebhook

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	agreementKey    = "global-webhook"
	compareInterval = 2 * time.Second
	// remindInterval is how often a process repeats that its settings are not the latest.
	remindInterval = time.Minute
)

// A sender describes the global webhook's settings in one process.
type sender struct {
	Process string `json:"process"`
	Origin  string `json:"origin"`
	Events  string `json:"events"`
	Format  string `json:"format"`
	// These are checksums, which are too short to confirm a guess at a secret.
	Filter string `json:"filter"`
	URL    string `json:"url"`
	Secret string `json:"secret"`
}

// differences returns the names of the settings in which two processes differ.
func (s sender) differences(other sender) (names []string) {
	for _, setting := range []struct {
		name    string
		differs bool
	}{
		{name: "LEDGERHOOK_WEBHOOK_URL", differs: s.Origin != other.Origin || s.URL != other.URL},
		{name: "LEDGERHOOK_WEBHOOK_EVENTS", differs: s.Events != other.Events},
		{name: "LEDGERHOOK_WEBHOOK_FILTER", differs: s.Filter != other.Filter},
		{name: "LEDGERHOOK_WEBHOOK_FORMAT", differs: s.Format != other.Format},
		{name: "LEDGERHOOK_SIGNING_SECRET or _WEBHOOK_SECRET", differs: s.Secret != other.Secret},
	} {
		if setting.differs {
			names = append(names, setting.name)
		}
	}
	return names
}

// An agreementRecord has the settings of the process that started last, and of one that has run with others since.
type agreementRecord struct {
	Latest   sender  `json:"latest"`
	Objector *sender `json:"objector,omitzero"`
}

// An agreement warns when processes send the global webhook with different settings. They share one consumer, so each
// sends some of the events in its own way, and the filter of the last to start applies to all of them.
//
// It only warns, because every rolling change of these settings passes through that state. It writes only when a
// process starts with new settings, and once more if another is still running with the old ones.
type agreement struct {
	bucket *store.Bucket[agreementRecord]
	log    *slog.Logger
	own    sender

	announced bool
	reminders rate.Sometimes
	// warnedOf is the objector that was last logged.
	warnedOf sender
}

func newAgreement(js jetstream.JetStream, log *slog.Logger, config *Config) *agreement {
	host, _ := os.Hostname() // it only helps the operator to find the process
	secrets, _ := config.secrets()
	return &agreement{
		bucket: store.NewBucket[agreementRecord](js, streams.State), log: log, reminders: rate.Sometimes{Interval: remindInterval},
		own: sender{
			Process: fmt.Sprintf("%s (pid %d)", host, os.Getpid()), Origin: outbound.Origin(config.URL.Get()),
			Events: strings.Join(slices.Sorted(slices.Values(config.Events)), ","), Format: string(config.Format),
			URL: checksum(config.URL.Get().String()), Secret: checksum(strings.Join(secrets, " ")), Filter: checksum(config.Filter.Get().String()),
		},
	}
}

func checksum(text string) string {
	mac := hmac.New(sha256.New, []byte("ledgerhook global webhook"))
	mac.Write([]byte(text))
	return hex.EncodeToString(mac.Sum(nil)[:2])
}

// watch announces this process's settings, and compares them with those of later processes until ctx ends.
func (a *agreement) watch(ctx context.Context) {
	fault := backoff.NewFault(a.log, "compare the global webhook's settings with those of other processes")
	for more := true; more; more = backoff.Sleep(ctx, compareInterval) {
		err := store.Contend(ctx, func() error { return a.compare(ctx) })
		if ctx.Err() == nil {
			fault.Report(err)
		}
	}
}

func (a *agreement) compare(ctx context.Context) error {
	record, revision, err := a.bucket.Get(ctx, agreementKey)
	missing := errors.Is(err, store.ErrNotFound)
	if err != nil && !missing {
		return err
	}
	isLatest := len(a.own.differences(record.Latest)) == 0
	switch {
	case missing || (!a.announced && (!isLatest || record.Objector != nil)):
		// An objector that is still running objects again.
		_, err = a.bucket.Put(ctx, agreementKey, agreementRecord{Latest: a.own}, revision)
	case !isLatest:
		a.reminders.Do(func() {
			a.warn(record.Latest, "its filter of events applies, even after it has stopped, until this process is restarted")
		})
		if record.Objector == nil {
			_, err = a.bucket.Put(ctx, agreementKey, agreementRecord{Latest: record.Latest, Objector: &a.own}, revision)
		}
	case record.Objector != nil && *record.Objector != a.warnedOf:
		a.warnedOf = *record.Objector
		a.warn(a.warnedOf, "this process's filter of events now applies to both")
	}
	a.announced = a.announced || err == nil
	return err
}

func (a *agreement) warn(other sender, effect string) {
	a.log.Warn("another process disagrees about the global webhook, and each sends some of the events with its own settings; "+
		"unless this is a rollout, give them the same settings, or give each installation a NATS account of its own",
		"settings", a.own.differences(other), "other", other.Process, "other_to", other.Origin, "other_events", other.Events, "effect", effect)
}
