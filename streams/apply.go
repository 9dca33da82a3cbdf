package streams

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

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

// A Change describes what must be done to one stream. Nothing must be done if Create is false and Differences is
// empty.
type Change struct {
	Stream      string
	Create      bool
	Differences []Difference

	config jetstream.StreamConfig
}

// A Plan has a Change for every stream.
type Plan []Change

// NewPlan compares the server's streams with the settings, and changes nothing.
func NewPlan(ctx context.Context, js jetstream.JetStream, settings Settings) (Plan, error) {
	var plan Plan
	// Read the event log last. A replica that starts at the same time creates the log before any other stream, so
	// if the log is missing after another stream was found, the log has been lost.
	for _, definition := range slices.Backward(definitions()) {
		change, err := planStream(ctx, js, settings, definition)
		if err != nil {
			return nil, err
		}
		plan = slices.Insert(plan, 0, change)
	}
	if i := slices.IndexFunc(plan, func(c Change) bool { return !c.Create }); i > 0 {
		return nil, fmt.Errorf("%w: %s is missing, but %s exists and refers to its sequences; "+
			"restore %[2]s from a backup, or remove every LEDGERHOOK stream and bucket to start afresh",
			ErrIncompatible, Log, plan[i].Stream)
	}
	return plan, nil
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
	if info.Config.Metadata[RestoreKey] != "" {
		return Change{}, fmt.Errorf("%w: %s is from a restore that has not finished; wait for `ledgerhook restore`, or run it again if it was interrupted",
			ErrIncompatible, name)
	}
	if stored, _ := strconv.Atoi(info.Config.Metadata[formatKey]); stored > Format {
		return Change{}, fmt.Errorf("%w: %s has format %d and this release knows up to %d; run a newer ledgerhook",
			ErrIncompatible, name, stored, Format)
	}
	want := settings.configure(definition, info.Config)
	want.Metadata = map[string]string{}
	maps.Copy(want.Metadata, info.Config.Metadata)
	maps.Copy(want.Metadata, definition.Metadata)
	change := Change{Stream: name, Differences: differences(info, want), config: want}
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

// Apply carries out the plan. Unless force is set, it changes nothing if Check fails.
func (p Plan) Apply(ctx context.Context, js jetstream.JetStream, force bool) error {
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
				return fmt.Errorf("update stream %s: %w", change.Stream, classify(err))
			}
		}
	}
	return nil
}

// Ensure creates the streams that are missing, and never changes an existing one. It returns the changes that it
// did not make, and fails if a stream's current configuration could lose events. Any number of processes may call
// it at once.
func Ensure(ctx context.Context, js jetstream.JetStream, settings Settings) (left Plan, err error) {
	plan, err := NewPlan(ctx, js, settings)
	if err != nil {
		return nil, err
	}
	var missing Plan
	for _, change := range plan {
		for _, d := range change.Differences {
			if d.unsafe {
				return nil, fmt.Errorf("%w: %s has %s %s and needs %s; run `ledgerhook streams apply`",
					ErrIncompatible, change.Stream, d.Setting, d.Have, d.Want)
			}
		}
		if change.Create {
			missing = append(missing, change)
		} else if len(change.Differences) > 0 {
			left = append(left, change)
		}
	}
	return left, missing.Apply(ctx, js, false)
}

func create(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig) error {
	_, err := js.CreateStream(ctx, config)
	if err != nil && !errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		return fmt.Errorf("create stream %s: %w", config.Name, classify(err))
	}
	return nil
}

// classify marks the server's refusals of a configuration as ErrIncompatible.
func classify(err error) error {
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	if !ok {
		return err
	}
	switch refusal.ErrorCode {
	case codeNotClustered:
		return fmt.Errorf("%w: more than one replica (LEDGERHOOK_REPLICAS) needs a NATS cluster: %w", ErrIncompatible, err)
	case codeNoStorage:
		return fmt.Errorf("%w: the server has less room than LEDGERHOOK_MAX_BYTES asks for: %w", ErrIncompatible, err)
	case codeInvalidConfig, codeSubjectsOverlap:
		return fmt.Errorf("%w: %w", ErrIncompatible, err)
	default:
		return err
	}
}
