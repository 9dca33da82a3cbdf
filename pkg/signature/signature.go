// Package signature signs webhooks, and verifies them for receivers.
//
// Verify the bytes that arrived, before parsing them. A valid request can still
// be a repeat, so a receiver should also remember its webhook-id header.
package signature

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// A Scheme is a way to sign a request. All use HMAC-SHA256, and Standard can use Ed25519 instead.
type Scheme string

const (
	// Standard is Standard Webhooks, which is also Svix's scheme. It signs the
	// formats standard, blindpay, cloudevents and raw. Its secret is "whsec_" and base64.
	// For Ed25519, a Signer takes a "whsk_" private key in its place, and a Verifier the "whpk_" public key.
	Standard Scheme = "standard"
	// Blnk signs the format blnk, and hooks.
	Blnk Scheme = "blnk"
	// Bluvo signs the format bluvo.
	Bluvo Scheme = "bluvo"
)

// rules are what tells one Scheme from another.
type rules struct {
	// names are the sets of headers that each carry the same signature.
	names     []headerNames
	separator string
	// perSecond is how many of the timestamp's units make a second.
	perSecond int64
	// version is the prefix of each signature, such as "v1,". Only a scheme that has one allows several signatures
	// in a header.
	version string
	encode  func([]byte) string
	decode  func(string) ([]byte, error)
}

type headerNames struct{ id, timestamp, signature string }

// A keyring is a scheme with the secrets that it uses.
type keyring struct {
	rules
	keys  []*key
	pairs []keyPair
}

// A key is one secret, kept as a pool of HMAC hashes that are already initialized with it.
type key struct{ hashes sync.Pool }

func newKey(secret []byte) *key {
	return &key{hashes: sync.Pool{New: func() any { return hmac.New(sha256.New, secret) }}}
}

func newKeyring(scheme Scheme, secrets []string) (keyring, error) {
	ring := keyring{rules: rules{separator: ".", perSecond: 1, encode: base64.StdEncoding.EncodeToString, decode: base64.StdEncoding.DecodeString}}
	switch scheme {
	case Standard:
		ring.names = []headerNames{
			{id: "Webhook-Id", timestamp: "Webhook-Timestamp", signature: "Webhook-Signature"},
			{id: "Svix-Id", timestamp: "Svix-Timestamp", signature: "Svix-Signature"},
		}
		ring.version = "v1,"
	case Blnk:
		ring.names = []headerNames{{timestamp: "X-Blnk-Timestamp", signature: "X-Blnk-Signature"}}
		ring.encode, ring.decode = hex.EncodeToString, hex.DecodeString
	case Bluvo:
		ring.names = []headerNames{{timestamp: "X-Webhook-Timestamp", signature: "X-Webhook-Signature"}}
		ring.separator, ring.perSecond = "\n", 1000
	default:
		return keyring{}, fmt.Errorf("unknown signature scheme %q", scheme)
	}
	if len(secrets) == 0 {
		return keyring{}, errors.New("a secret is required")
	}
	for _, secret := range secrets {
		if scheme == Standard && isEd25519(secret) {
			pair, err := parseKeyPair(secret)
			if err != nil {
				return keyring{}, err
			}
			ring.pairs = append(ring.pairs, pair)
			continue
		}
		// Anyone may know a public key, so a request that was signed with its text would prove nothing.
		if _, err := parseKeyPair(secret); err == nil && strings.HasPrefix(secret, PublicKeyPrefix) {
			return keyring{}, errors.New(`only the scheme Standard takes a "whpk_" public key`)
		}
		raw := []byte(secret)
		if scheme == Standard {
			var err error
			if raw, err = base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_")); err != nil {
				return keyring{}, errors.New(`the secret must be "whsec_" and base64 for this format`)
			}
		}
		if len(raw) == 0 {
			return keyring{}, errors.New("the secret is empty")
		}
		ring.keys = append(ring.keys, newKey(raw))
	}
	return ring, nil
}

// sum returns the HMAC of the id (if the scheme has one), the timestamp and the body, joined by the separator.
func (r *rules) sum(key *key, id, timestamp string, body []byte) []byte {
	mac := key.hashes.Get().(hash.Hash)
	defer key.hashes.Put(mac)
	mac.Reset()
	if r.names[0].id != "" {
		timestamp = id + r.separator + timestamp
	}
	mac.Write([]byte(timestamp + r.separator))
	mac.Write(body)
	return mac.Sum(nil)
}

func (r *rules) stamp(t time.Time) int64 { return t.UnixMilli() / (1000 / r.perSecond) }

// A Signer signs requests as Ledgerhook does, which is useful in a receiver's
// tests. It is safe for concurrent use.
type Signer struct{ ring keyring }

// NewSigner returns a Signer. Standard signs with each of the secrets, and the
// other schemes, which have room for one signature, with the first.
func NewSigner(scheme Scheme, secrets ...string) (*Signer, error) {
	ring, err := newKeyring(scheme, secrets)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(ring.pairs, func(pair keyPair) bool { return pair.private == nil }) {
		return nil, errors.New(`a "whpk_" public key cannot sign; give the "whsk_" private key`)
	}
	if ring.version == "" {
		ring.keys = ring.keys[:1]
	}
	return &Signer{ring: ring}, nil
}

// Sign sets the headers that sign body at the given time. Standard also signs
// the webhook-id header, so set that first.
func (s *Signer) Sign(header http.Header, body []byte, at time.Time) {
	id, timestamp := header.Get("Webhook-Id"), strconv.FormatInt(s.ring.stamp(at), 10)
	var signatures string
	for _, key := range s.ring.keys {
		if signatures != "" {
			signatures += " "
		}
		signatures += s.ring.version + s.ring.encode(s.ring.sum(key, id, timestamp, body))
	}
	for _, pair := range s.ring.pairs {
		signatures = strings.TrimPrefix(signatures+" "+pair.sign(id, timestamp, body), " ")
	}
	for _, names := range s.ring.names {
		header[names.timestamp], header[names.signature] = []string{timestamp}, []string{signatures}
		if names.id != "" {
			header[names.id] = []string{id}
		}
	}
}
