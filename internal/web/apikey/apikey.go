// Package apikey keeps the keys that act for one tenant. Only a key's hash is
// stored, and a key stops working everywhere as soon as it is revoked or expires.
package apikey

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// prefix starts the text of every key. It is followed by the key's id without "key_", an underscore, and the
// secret part.
const prefix = "lhk_"

const (
	maxPerTenant = 100
	maxName      = 256
)

// A record is a stored key. Hash is a plain SHA-256 of the key's text, which is enough because the text has 128
// random bits.
type record struct {
	ID      string    `json:"id"`
	Tenant  string    `json:"tenant"`
	Name    string    `json:"name,omitzero"`
	Hash    []byte    `json:"hash"`
	Created time.Time `json:"created"`
	// Scopes is empty for client.DefaultScopes, as in every key of the first release.
	Scopes  []client.Scope `json:"scopes,omitempty"`
	Expires *time.Time     `json:"expires,omitzero"`
}

func (r *record) view() client.Key {
	return client.Key{ID: r.ID, Tenant: r.Tenant, Name: r.Name, CreatedAt: r.Created, Scopes: new(r.scopes()), ExpiresAt: r.Expires}
}

// A Store keeps the keys. Asking for a key that belongs to another tenant returns store.ErrNotFound.
type Store struct {
	bucket *store.Bucket[record]
	mirror *store.Mirror[record]
	uses   *uses
}

// NewStore returns a handle on the keys.
func NewStore(js jetstream.JetStream) *Store {
	bucket := store.NewBucket[record](js, streams.Keys).WithCopies()
	return &Store{bucket: bucket, mirror: store.NewMirror(bucket), uses: newUses(js)}
}

// Create makes a key. The key's secret text is returned in the result, and is not stored anywhere.
func (s *Store) Create(ctx context.Context, tenant string, spec client.KeySpec) (client.Key, error) {
	if len(spec.Name) > maxName {
		return client.Key{}, field.Invalid("name", "is longer than %d bytes", maxName)
	}
	r := record{Tenant: tenant, Name: spec.Name, Created: time.Now().UTC()}
	if err := r.grant(spec); err != nil {
		return client.Key{}, err
	}
	existing, err := s.list(ctx, tenant)
	if err != nil {
		return client.Key{}, err
	}
	if len(existing) >= maxPerTenant {
		return client.Key{}, field.Invalid("", "the tenant has reached its limit of %d keys; revoke one", maxPerTenant)
	}
	id := strings.ToLower(rand.Text()[:16])
	text := prefix + id + "_" + rand.Text()
	hash := sha256.Sum256([]byte(text))
	r.ID, r.Hash = "key_"+id, hash[:]
	if _, err := s.bucket.Put(ctx, r.ID, r, 0); err != nil {
		return client.Key{}, err
	}
	key := r.view()
	key.Key = text
	return key, nil
}

// List returns a tenant's keys, oldest first, including those that have expired.
func (s *Store) List(ctx context.Context, tenant string) ([]client.Key, error) {
	keys, err := s.list(ctx, tenant)
	for i := 0; i < len(keys) && err == nil; i++ {
		keys[i].LastUsedAt, err = s.uses.last(ctx, keys[i].ID)
	}
	return keys, err
}

func (s *Store) list(ctx context.Context, tenant string) ([]client.Key, error) {
	all, err := s.mirror.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	var keys []client.Key
	for _, r := range all.Records {
		if r.Tenant == tenant {
			keys = append(keys, r.view())
		}
	}
	slices.SortFunc(keys, func(a, b client.Key) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
	return keys, nil
}

// Revoke removes a key.
func (s *Store) Revoke(ctx context.Context, tenant, id string) error {
	return store.Contend(ctx, func() error {
		r, revision, err := s.bucket.Get(ctx, id)
		if err != nil {
			return err
		}
		if r.Tenant != tenant {
			return store.ErrNotFound
		}
		if err := s.bucket.Delete(ctx, id, revision); err != nil {
			return err
		}
		s.uses.forget(ctx, id)
		return nil
	})
}

// RevokeAll removes the keys of every tenant, and counts them. It works while the keys are stopped because of damage.
func (s *Store) RevokeAll(ctx context.Context) (count int, err error) {
	bucket := s.bucket.EvenIfStopped()
	all, err := store.NewMirror(bucket).Since(ctx, time.Now())
	if err != nil {
		return 0, err
	}
	for id := range all.Records {
		_, revision, err := bucket.Get(ctx, id)
		if err == nil {
			err = bucket.Delete(ctx, id, revision)
		}
		if err != nil {
			return count, err
		}
		count++
	}
	return count, nil
}

// Identify returns the key with the text, and notes its use. Otherwise it returns store.ErrNotFound or an *ExpiredError.
func (s *Store) Identify(ctx context.Context, text string) (client.Key, error) {
	rest, ours := strings.CutPrefix(text, prefix)
	if !ours {
		return client.Key{}, store.ErrNotFound
	}
	id, _, _ := strings.Cut(rest, "_")
	r, _, err := s.bucket.Get(ctx, "key_"+id)
	if err != nil {
		return client.Key{}, err
	}
	if hash := sha256.Sum256([]byte(text)); subtle.ConstantTimeCompare(hash[:], r.Hash) != 1 {
		return client.Key{}, store.ErrNotFound
	}
	if err := r.checkExpiry(); err != nil {
		return client.Key{}, err
	}
	s.uses.note(ctx, r.ID, time.Now())
	return r.view(), nil
}

// Check returns store.ErrNotFound if the key with the id has been revoked or has expired.
func (s *Store) Check(ctx context.Context, id string) error {
	r, _, err := s.bucket.Get(ctx, id)
	if err != nil {
		return err
	}
	return r.checkExpiry()
}
