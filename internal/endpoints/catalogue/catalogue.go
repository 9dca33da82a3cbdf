// Package catalogue describes the types of event. It is for information only: events of a type that is not in the
// catalogue are still delivered.
package catalogue

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

//go:embed builtin.jsonl
var builtin []byte

const (
	maxAdded   = 1000
	maxExample = 16 << 10
)

// A Catalogue is the built-in types, and those that the operator has added or replaced.
type Catalogue struct {
	bucket *store.Bucket[record]
	mirror *store.Mirror[record]
}

// A record is a type as it is stored, under its name.
type record struct {
	Description string          `json:"description"`
	Example     json.RawMessage `json:"example"`
}

// New returns a handle on the catalogue.
func New(js jetstream.JetStream) *Catalogue {
	bucket := store.NewBucket[record](js, streams.EventTypes).WithCopies()
	return &Catalogue{bucket: bucket, mirror: store.NewMirror(bucket)}
}

// Types are entries of the catalogue, sorted by name.
type Types []client.EventType

// Builtin returns the types that every installation has.
func Builtin() (types Types, err error) {
	for line := range bytes.Lines(builtin) {
		var t client.EventType
		if err := json.Unmarshal(line, &t); err != nil {
			return nil, fmt.Errorf("the built-in catalogue: %w", err)
		}
		types = append(types, t)
	}
	slices.SortFunc(types, byName)
	return types, nil
}

func byName(a, b client.EventType) int { return strings.Compare(a.Name, b.Name) }

// List returns every type.
func (c *Catalogue) List(ctx context.Context) (Types, error) {
	return c.ListWith(ctx, func(string) bool { return true })
}

// ListWith returns the types that the operator has added or replaced, and the built-in ones that wantsBuiltin chooses.
func (c *Catalogue) ListWith(ctx context.Context, wantsBuiltin func(name string) bool) (Types, error) {
	added, err := c.mirror.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	builtins, err := Builtin()
	if err != nil {
		return nil, err
	}
	types := map[string]client.EventType{}
	for _, t := range builtins {
		if wantsBuiltin(t.Name) {
			types[t.Name] = t
		}
	}
	for name, t := range added.Records {
		types[name] = client.EventType{Name: name, Description: t.Description, Example: t.Example}
	}
	return slices.SortedFunc(maps.Values(types), byName), nil
}

// Put adds a type, or replaces one.
func (c *Catalogue) Put(ctx context.Context, t client.EventType) error {
	if err := (event.Event{ID: "id", Source: "source", Type: t.Name, Data: t.Example}).Validate(); err != nil {
		return field.Rename(field.Rename(err, "type", "name"), "data", "example")
	}
	added, err := c.mirror.Since(ctx, time.Now())
	switch {
	case err != nil:
		return err
	case t.Description == "" || len(t.Description) > 1024:
		return field.Invalid("description", "is required, with up to 1024 bytes")
	case len(t.Example) == 0 || len(t.Example) > maxExample:
		return field.Invalid("example", "is required, with up to 16 KiB")
	case added.Records[t.Name] == nil && len(added.Records) >= maxAdded:
		return field.Invalid("", "%d types have been added, which is the limit", maxAdded)
	}
	return store.Contend(ctx, func() error {
		_, revision, err := c.bucket.Get(ctx, t.Name)
		if err == nil || errors.Is(err, store.ErrNotFound) {
			_, err = c.bucket.Put(ctx, t.Name, record{Description: t.Description, Example: t.Example}, revision)
		}
		return err
	})
}

// Delete removes a type that was added, or returns store.ErrNotFound.
func (c *Catalogue) Delete(ctx context.Context, name string) error {
	return store.Contend(ctx, func() error {
		_, revision, err := c.bucket.Get(ctx, name)
		if err != nil {
			return err
		}
		return c.bucket.Delete(ctx, name, revision)
	})
}

// First returns the first type that the patterns match.
func (types Types) First(patterns endpoint.Patterns) (client.EventType, bool) {
	if i := slices.IndexFunc(types, func(t client.EventType) bool { return patterns.Match(t.Name) }); i >= 0 {
		return types[i], true
	}
	return client.EventType{}, false
}

// Warnings returns a message for each pattern that matches no type, which suggests the most similar pattern that
// does.
func (types Types) Warnings(patterns endpoint.Patterns) (warnings []string) {
	for _, pattern := range patterns {
		if _, known := types.First(endpoint.Patterns{pattern}); known {
			continue
		}
		nearest, least := "", -1
		for _, t := range types {
			candidates := []string{t.Name}
			if i := strings.LastIndexByte(t.Name, '.'); i > 0 {
				candidates = append(candidates, t.Name[:i]+".*")
			}
			for _, candidate := range candidates {
				if d := levenshtein.ComputeDistance(strings.ToLower(pattern), strings.ToLower(candidate)); least < 0 || d < least {
					nearest, least = candidate, d
				}
			}
		}
		warning := fmt.Sprintf("%q matches no type in the catalogue", pattern)
		if nearest != "" {
			warning += fmt.Sprintf("; did you mean %q?", nearest)
		}
		warnings = append(warnings, warning)
	}
	return warnings
}
