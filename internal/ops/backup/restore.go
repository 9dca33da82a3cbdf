package backup

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// The log of an unfinished restore has unfinishedFormat under streams.FormatKey, for the releases that do not know
	// streams.RestoreKey. They refuse a stream whose format is above their own.
	unfinishedFormat = "9999"
	// unfinishedSubject is the only subject of such a log. Publishers are refused, because the events that they
	// stored would be deleted if the restore had to start over.
	unfinishedSubject = "ledgerhook.restoring"
)

// A Restore puts a backup into NATS in two steps, Load and Commit. From the first stream that Load creates until
// Commit returns, the services refuse to start, and another Restore may start over.
type Restore struct {
	file     *File
	settings streams.Settings
	progress Progress
	// id is the value of streams.RestoreKey, which tells restores apart.
	id string
	// configs has, by name, the configuration that each stream has after Commit. Load sets it.
	configs map[string]jetstream.StreamConfig
}

// NewRestore returns a Restore that has done nothing yet. Of the settings, it uses Replicas, MaxBytes, and Retention
// if that is longer than the backup's. Everything else is as it was when the backup was taken, as far as the account's
// limits allow.
func NewRestore(file *File, settings streams.Settings, progress Progress) *Restore {
	return &Restore{file: file, settings: settings, progress: progress, id: rand.Text()}
}

// Retention returns how long the restored log keeps events, or 0 if it has no limit.
func (r *Restore) Retention() time.Duration {
	saved := r.file.Section(streams.Log).Config.MaxAge
	if saved == 0 {
		return 0
	}
	return max(saved, r.settings.Retention)
}

// logLast returns the sections with the log as the last.
func (r *Restore) logLast() (sections []*Section) {
	for i := range r.file.Sections {
		if r.file.Sections[i].Config.Name != streams.Log {
			sections = append(sections, &r.file.Sections[i])
		}
	}
	return append(sections, r.file.Section(streams.Log))
}

// Load creates the streams with their messages. It changes nothing if NATS has any stream of Ledgerhook's, other
// than those of an unfinished restore.
func (r *Restore) Load(ctx context.Context, js jetstream.JetStream) error {
	if err := r.checkFits(ctx, js); err != nil {
		return err
	}
	if err := removeUnfinished(ctx, js, &r.file.Manifest); err != nil {
		return err
	}
	if err := r.fitToAccount(ctx, js); err != nil {
		return err
	}
	for _, s := range r.logLast() {
		if err := r.upload(ctx, js, s, r.unfinishedConfig(s)); err != nil {
			return unfinished(fmt.Errorf("restore %s: %w", s.Config.Name, err))
		}
	}
	return nil
}

func unfinished(err error) error {
	return fmt.Errorf("%w\nthe restore is unfinished; run it again before you start the services", err)
}

// checkFits refuses, before anything is changed, a backup that the server or the settings cannot take.
func (r *Restore) checkFits(ctx context.Context, js jetstream.JetStream) error {
	nc := js.Conn()
	if err := checkServer(ctx, js); err != nil {
		return err
	}
	if r.settings.Replicas > 1 && isSingleServer(js) {
		return fmt.Errorf("LEDGERHOOK_REPLICAS is %d, and more than one replica needs a NATS cluster", r.settings.Replicas)
	}
	if size := r.file.Section(streams.Log).Bytes; r.settings.MaxBytes > 0 && r.settings.MaxBytes < size {
		return fmt.Errorf("the backup's log has %d bytes, and LEDGERHOOK_MAX_BYTES allows %d; raise it", size, r.settings.MaxBytes)
	}
	for _, s := range r.file.Sections {
		if s.Largest > nc.MaxPayload() {
			return fmt.Errorf("%s has a message of %d bytes, and the NATS server's max_payload is %d; raise it", s.Config.Name, s.Largest, nc.MaxPayload())
		}
	}
	return nil
}

// fitToAccount sets r.configs, or returns an error that names the account's limits that are too low.
func (r *Restore) fitToAccount(ctx context.Context, js jetstream.JetStream) (err error) {
	var saved []streams.Saved
	for _, s := range r.logLast() {
		saved = append(saved, streams.Saved{Config: r.config(s, js), Bytes: s.Bytes})
	}
	if r.file.Section(streams.Changes) == nil {
		// The backup is from before there was a record of changes, which the restore needs for its own entry.
		config := r.config(&Section{Config: streams.NewChanges(r.file.Section(streams.Log).Config)}, js)
		saved = append(saved, streams.Saved{Config: config})
	}
	ctx, cancel := context.WithTimeout(ctx, outageLimit)
	defer cancel()
	r.configs, err = streams.Fit(ctx, js, saved)
	return err
}

// config returns the configuration that a stream is to have in an account without limits.
func (r *Restore) config(s *Section, js jetstream.JetStream) jetstream.StreamConfig {
	config := s.Config
	config.Placement = nil // it names the servers that the backup came from
	if isSingleServer(js) {
		config.Replicas = 1
	}
	config.Replicas = cmp.Or(r.settings.Replicas, config.Replicas)
	if config.MaxAge > 0 && slices.Contains([]string{streams.Log, streams.Attempts, streams.Aside}, config.Name) {
		config.MaxAge += r.Retention() - r.file.Section(streams.Log).Config.MaxAge
	}
	if config.Name == streams.Log {
		config.MaxBytes = cmp.Or(r.settings.MaxBytes, config.MaxBytes)
		config = store.WithRestore(config, store.Restored{Time: time.Now(), LastSeq: s.Last})
	}
	// Headers that are serialized again can be a few bytes longer. That must not make the server refuse a message,
	// or drop the oldest ones of a full stream.
	if config.MaxBytes > 0 {
		config.MaxBytes = max(config.MaxBytes, s.Bytes)
	}
	if config.MaxMsgSize > 0 {
		config.MaxMsgSize = max(config.MaxMsgSize, int32(min(s.Largest, maxMessage))) //nolint:gosec // maxMessage fits
	}
	return config
}

// unfinishedConfig returns the configuration that a stream has until Commit.
func (r *Restore) unfinishedConfig(s *Section) jetstream.StreamConfig {
	config := r.configs[s.Config.Name]
	config.Sources, config.RePublish = nil, nil
	config.Metadata = maps.Clone(config.Metadata)
	config.Metadata[streams.RestoreKey] = r.id
	if config.Name == streams.Log {
		config.Subjects, config.Metadata[streams.FormatKey] = []string{unfinishedSubject}, unfinishedFormat
	}
	return config
}

// Commit waits until every replica has the messages, checks the streams against the backup, and then lets the
// services use them. Its last write, to the log's configuration, is what finishes the restore.
func (r *Restore) Commit(ctx context.Context, js jetstream.JetStream) error {
	// The log is checked first. That takes long enough for the replicas of the other streams to have reported their lag.
	for _, s := range slices.Backward(r.logLast()) {
		info, err := r.awaitReplicas(ctx, js, s)
		if err == nil {
			err = r.check(s, info)
		}
		if err != nil {
			return unfinished(err)
		}
	}
	finish, err := r.record(ctx, js)
	if err != nil {
		return unfinished(fmt.Errorf("record the restore: %w", err))
	}
	for _, s := range r.logLast() {
		config := r.configs[s.Config.Name]
		_, err := outlast(ctx, func() (jetstream.Stream, error) {
			ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
			defer cancel()
			return js.UpdateStream(ctx, config)
		})
		if err != nil {
			return unfinished(fmt.Errorf("mark %s as restored: %w", config.Name, err))
		}
	}
	finish(client.ChangeDone, nil)
	return nil
}

// record adds the restore to the record of changes, while the services still refuse to start.
func (r *Restore) record(ctx context.Context, js jetstream.JetStream) (changes.Finish, error) {
	return outlast(ctx, func() (changes.Finish, error) {
		ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
		defer cancel()
		if r.file.Section(streams.Changes) == nil {
			if _, err := js.CreateOrUpdateStream(ctx, r.configs[streams.Changes]); err != nil {
				return nil, err
			}
		}
		return changes.NewRecord(js, slog.Default(), 0).Restoring(ctx, r.file.Taken, r.file.Release)
	})
}

// check returns an error unless the stream is the one that Load created, with all that has not expired.
func (r *Restore) check(s *Section, info *jetstream.StreamInfo) error {
	if info.Config.Metadata[streams.RestoreKey] != r.id {
		return errors.New("another restore into the same NATS account has replaced " + s.Config.Name)
	}
	state := info.State
	mayHaveExpired := info.Config.AllowMsgTTL || (info.Config.MaxAge > 0 && state.FirstSeq > s.First)
	if state.LastSeq != s.Last || state.Msgs > s.Messages || (state.Msgs < s.Messages && !mayHaveExpired) {
		return fmt.Errorf("%s has %d messages up to sequence %d, and the backup has %d up to %d", s.Config.Name, state.Msgs, state.LastSeq, s.Messages, s.Last)
	}
	return nil
}
