package streams

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

var (
	// ErrWouldDropData is wrapped by the error for a change that was refused
	// because it would remove stored messages.
	ErrWouldDropData = errors.New("the change would drop data")
	// ErrIncompatible is wrapped by the error for a server whose streams cannot
	// be used as they are. Trying again does not help.
	ErrIncompatible = errors.New("the streams and the settings do not fit")
)

// While another process is creating the streams, NewPlan plans again after each settlePause, for up to settleTime.
const (
	settlePause = 50 * time.Millisecond
	settleTime  = 5 * time.Second
)

// A Change describes what must be done to one stream. Nothing must be done if Create is false and Differences is
// empty.
type Change struct {
	Stream      string
	Create      bool
	Differences []Difference

	config jetstream.StreamConfig
	// existing is nil for a stream that is to be created.
	existing *jetstream.StreamInfo
	// stored is how many bytes of messages the stream has, or is about to be given from a backup.
	stored int64
	// overlap names another stream that takes some of the subjects.
	overlap string
	limits  *limits
}

func (c Change) isPending() bool { return c.Create || len(c.Differences) > 0 }

// compare brings Differences up to date with the wanted configuration.
func (c *Change) compare() {
	if c.existing != nil {
		c.Differences = differences(c.existing, c.config)
	}
}

// A Plan has a Change for every stream.
type Plan []Change

// NewPlan compares the server's streams with the settings, and changes nothing. The plan stays within the limits of
// the server and the account as far as it can, and Fits says where it cannot. NewPlan fails if a stream that is not
// Ledgerhook's has one of the names.
func NewPlan(ctx context.Context, js jetstream.JetStream, settings Settings) (Plan, error) {
	for giveUp := time.Now().Add(settleTime); ; {
		plan, err := planStreams(ctx, js, settings)
		if err != nil {
			return nil, err
		}
		overtaken, err := plan.wasOvertaken(ctx, js)
		if err != nil {
			return nil, err
		}
		if overtaken && time.Now().Before(giveUp) {
			time.Sleep(settlePause)
			continue
		}
		if err := plan.checkLogExists(); err != nil {
			return nil, err
		}
		return plan, nil
	}
}

func planStreams(ctx context.Context, js jetstream.JetStream, settings Settings) (Plan, error) {
	l, err := readLimits(ctx, js)
	if err != nil {
		return nil, err
	}
	var plan Plan
	// Read the event log last. A replica that starts at the same time creates the log before any other stream, so
	// if the log is missing after another stream was found, the log has been lost.
	for _, definition := range slices.Backward(definitions()) {
		change, err := planStream(ctx, js, settings, definition)
		if err != nil {
			return nil, err
		}
		change.limits = l
		plan = slices.Insert(plan, 0, change)
	}
	plan.fit(ctx, js, l, settings)
	return plan, nil
}

// checkLogExists returns an error if the event log is missing while another stream is not.
func (p Plan) checkLogExists() error {
	if i := slices.IndexFunc(p, func(c Change) bool { return !c.Create }); i > 0 {
		return fmt.Errorf("%w: %s is missing, but %s exists and refers to its sequences; "+
			"restore %[2]s from a backup, or remove every LEDGERHOOK stream and bucket to start afresh",
			ErrIncompatible, Log, p[i].Stream)
	}
	return nil
}

// wasOvertaken reports whether the plan may be wrong because another process has been creating streams while it was
// made. A server reserves a stream's room, and a cluster lists its name, before the stream can be read. The plan then
// counts that room twice, or takes the stream for lost.
func (p Plan) wasOvertaken(ctx context.Context, js jetstream.JetStream) (bool, error) {
	l := p.log().limits
	sharesRoom := l.tier().Limits.MaxBytesRequired && slices.ContainsFunc(p, Change.isPending)
	if !sharesRoom && p.Fits() == nil && p.checkLogExists() == nil {
		return false, nil
	}
	account, err := js.AccountInfo(ctx)
	if err != nil {
		return false, fmt.Errorf("read the NATS account's limits: %w", err)
	}
	if account.Streams != l.account.Streams {
		return true, nil
	}
	names := listStreams(ctx, js)
	return slices.ContainsFunc(p, func(c Change) bool { return c.Create && slices.Contains(names, c.Stream) }), nil
}

func planStream(ctx context.Context, js jetstream.JetStream, settings Settings, definition jetstream.StreamConfig) (Change, error) {
	name := definition.Name
	stream, err := js.Stream(ctx, name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return Change{Stream: name, Create: true, config: settings.configure(definition, definition)}, nil
	}
	if err != nil {
		return Change{}, fmt.Errorf("read stream %s: %w", name, err)
	}
	info := stream.CachedInfo()
	if !IsOurs(info.Config) {
		return Change{}, notOurs(info.Config)
	}
	if info.Config.Metadata[RestoreKey] != "" {
		return Change{}, fmt.Errorf("%w: %s is from a restore that has not finished; wait for `ledgerhook restore`, or run it again if it was interrupted",
			ErrIncompatible, name)
	}
	stored, _ := strconv.Atoi(info.Config.Metadata[FormatKey])
	if stored > Format {
		return Change{}, fmt.Errorf("%w: %s has format %d and this release knows up to %d; run a newer ledgerhook",
			ErrIncompatible, name, stored, Format)
	}
	want := settings.configure(definition, info.Config)
	want.Metadata = map[string]string{}
	maps.Copy(want.Metadata, info.Config.Metadata)
	maps.Copy(want.Metadata, definition.Metadata)
	// Only the service that migrates a stream's data raises its format, so an older one is not a difference.
	if stored > 0 {
		want.Metadata[FormatKey] = info.Config.Metadata[FormatKey]
	}
	change := Change{Stream: name, config: want, existing: info, stored: int64(info.State.Bytes)} //nolint:gosec // no stream is that large
	change.compare()
	for _, d := range change.Differences {
		if d.fixed {
			return Change{}, fmt.Errorf("%w: %s has %s %s and needs %s, which NATS cannot change; move that stream away",
				ErrIncompatible, name, d.Setting, d.Have, d.Want)
		}
	}
	return change, nil
}

// Check returns an error, wrapping ErrWouldDropData, if the plan would remove
// anything that is stored.
func (p Plan) Check() error {
	for _, change := range p {
		for _, d := range change.Differences {
			if d.Loss != "" {
				return fmt.Errorf("%w: %s %s: %s", ErrWouldDropData, change.Stream, d, d.Loss)
			}
		}
	}
	return nil
}

// Apply carries out the plan. It changes nothing if Fits fails or, unless force is set, if Check fails.
func (p Plan) Apply(ctx context.Context, js jetstream.JetStream, force bool) error {
	if err := p.Fits(); err != nil {
		return err
	}
	if err := p.Check(); err != nil && !force {
		return err
	}
	for _, change := range p {
		if change.Create {
			if err := create(ctx, js, change.config); err != nil {
				return err
			}
		} else if len(change.Differences) > 0 {
			if _, err := js.UpdateStream(ctx, change.config); err != nil {
				return fmt.Errorf("update stream %s: %w", change.Stream, classify(err, change.config))
			}
		}
	}
	return nil
}

// Ensure creates the streams that are missing, and never changes an existing one. It returns the changes that it
// did not make, and fails if a stream's current configuration could lose events, or if the server is too old or its
// limits too low. Any number of processes may call it at once.
func Ensure(ctx context.Context, js jetstream.JetStream, settings Settings) (left Plan, err error) {
	plan, err := NewPlan(ctx, js, settings)
	if err != nil {
		return nil, err
	}
	missing := slices.DeleteFunc(slices.Clone(plan), func(c Change) bool { return !c.Create })
	if err := plan.log().limits.check(missing); err != nil {
		return nil, err
	}
	for _, change := range plan {
		for _, d := range change.Differences {
			if d.unsafe {
				return nil, fmt.Errorf("%w: %s has %s %s and needs %s; run `ledgerhook streams apply`",
					ErrIncompatible, change.Stream, d.Setting, d.Have, d.Want)
			}
		}
		if len(change.Differences) > 0 {
			left = append(left, change)
		}
	}
	return left, missing.Apply(ctx, js, false)
}

func create(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig) error {
	_, err := js.CreateStream(ctx, config)
	if err == nil || errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		return nil
	}
	err = classify(err, config)
	// The server checks the limits before the name, so a stream that another process has just created can be refused
	// for the room that it takes itself.
	if errors.Is(err, ErrIncompatible) && slices.Contains(listStreams(ctx, js), config.Name) {
		return nil
	}
	return fmt.Errorf("create stream %s: %w", config.Name, err)
}

// classify marks the server's refusals of a configuration as ErrIncompatible.
func classify(err error, config jetstream.StreamConfig) error {
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	if !ok {
		return err
	}
	switch refusal.ErrorCode {
	case codeNotClustered:
		return fmt.Errorf("%w: more than one replica (LEDGERHOOK_REPLICAS) needs a NATS cluster: %w", ErrIncompatible, err)
	case codeNoStorage:
		return fmt.Errorf("%w: the server has less room than LEDGERHOOK_MAX_BYTES asks for, or than the stream needs, which is %d bytes; "+
			"raise the server's max_file_store or lower the setting: %w", ErrIncompatible, max(config.MaxBytes, 1), err)
	case codeInvalidConfig, codeSubjectsOverlap, codeTooManyConsumers, codeTooManyStreams, codeSizeRequired, codeNoTier, codeStreamTooLarge:
		return fmt.Errorf("%w: %w", ErrIncompatible, err)
	default:
		return err
	}
}
