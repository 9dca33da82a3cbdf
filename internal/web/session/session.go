// Package session keeps the portal's links and sessions in NATS, so that any
// replica can serve them.
//
// A token is stored only as its HMAC under the master key. A backup therefore contains no token, and changing the
// master key ends every link and session.
package session

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/web/apikey"
	"github.com/ledgerhook/ledgerhook/streams"
)

// How long a link can be opened, and how long a session lasts.
const (
	LinkLife = 15 * time.Minute
	Life     = 8 * time.Hour
)

// ErrEnded is returned for a token that is unknown, used, expired or revoked.
var ErrEnded = errors.New("the link or session has ended")

// A Grant is what the holder of a token may do.
type Grant struct {
	// Operator is set for whoever signed in with the master key, and Tenant for all others.
	Operator bool   `json:"operator,omitzero"`
	Tenant   string `json:"tenant,omitzero"`
	ReadOnly bool   `json:"read_only,omitzero"`
	// Key is the id of the tenant's key that asked for the link, if one did.
	Key     string    `json:"key,omitzero"`
	Expires time.Time `json:"expires"`
}

// A Token is a secret with its Grant.
type Token struct {
	Text string
	Grant
}

// The purposes that keep one kind of token from being used as another.
const (
	forLink    = "link"
	forSession = "session"
	forForm    = "form"
	forID      = "id"
)

// A Store is safe for concurrent use, also by several processes.
type Store struct {
	bucket *store.Bucket[Grant]
	keys   *apikey.Store
	master []byte
}

// NewStore returns a handle on the sessions.
func NewStore(js jetstream.JetStream, keys *apikey.Store, masterKey string) *Store {
	return &Store{bucket: store.NewBucket[Grant](js, streams.Sessions), keys: keys, master: []byte(masterKey)}
}

// Link returns the token of a new link, which Open accepts only once.
func (s *Store) Link(ctx context.Context, grant Grant) (Token, error) {
	return s.issue(ctx, forLink, grant, LinkLife)
}

// Open uses up a link, and starts its session.
func (s *Store) Open(ctx context.Context, link string) (Token, error) {
	grant, err := s.take(ctx, forLink, link)
	if err != nil {
		return Token{}, err
	}
	return s.Start(ctx, grant)
}

// Start begins a session.
func (s *Store) Start(ctx context.Context, grant Grant) (Token, error) {
	return s.issue(ctx, forSession, grant, Life)
}

// Resume returns a session's grant.
func (s *Store) Resume(ctx context.Context, token string) (Grant, error) {
	grant, _, err := s.read(ctx, forSession, token)
	return grant, err
}

// End ends a session.
func (s *Store) End(ctx context.Context, token string) error {
	_, err := s.take(ctx, forSession, token)
	return err
}

// FormToken returns the value that the forms of a session must carry, to prove that they belong to that session.
func (s *Store) FormToken(token string) string { return s.digest(forForm, token) }

// ID returns the name of a session in the record of changes, from which its token cannot be found.
func (s *Store) ID(token string) string { return "ses_" + s.digest(forID, token)[:16] }

func (s *Store) digest(purpose, token string) string {
	mac := hmac.New(sha256.New, s.master)
	mac.Write([]byte("portal " + purpose + " " + token))
	return hex.EncodeToString(mac.Sum(nil))
}

func (s *Store) issue(ctx context.Context, purpose string, grant Grant, life time.Duration) (Token, error) {
	grant.Expires = time.Now().Add(life).UTC()
	token := Token{Text: rand.Text(), Grant: grant}
	_, err := s.bucket.Put(ctx, s.digest(purpose, token.Text), grant, 0)
	return token, err
}

func (s *Store) read(ctx context.Context, purpose, token string) (Grant, uint64, error) {
	grant, revision, err := s.bucket.Get(ctx, s.digest(purpose, token))
	if err == nil && grant.Key != "" {
		err = s.keys.Check(ctx, grant.Key)
	}
	if errors.Is(err, store.ErrNotFound) || (err == nil && !time.Now().Before(grant.Expires)) {
		err = ErrEnded
	}
	if err != nil {
		return Grant{}, 0, err
	}
	return grant, revision, nil
}

// take removes a token and returns its grant. If several callers take the same token at once, one succeeds and the
// others get ErrEnded.
func (s *Store) take(ctx context.Context, purpose, token string) (Grant, error) {
	grant, revision, err := s.read(ctx, purpose, token)
	if err == nil {
		err = s.bucket.Delete(ctx, s.digest(purpose, token), revision)
	}
	if errors.Is(err, store.ErrConflict) {
		err = ErrEnded
	}
	return grant, err
}
