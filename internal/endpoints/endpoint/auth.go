package endpoint

import (
	"errors"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// Auth is the stored form of an endpoint's TLS and OAuth2 settings, for every Kind.
type Auth struct {
	// Sealed is an encrypted outbound.Auth. The global webhook has none, because its settings are in the environment.
	Sealed vault.Sealed `json:"sealed,omitzero"`
	// TLS and OAuth2 are what may be shown of the settings. Each is nil if that part is not set.
	TLS    *client.TLSInfo    `json:"tls,omitzero"`
	OAuth2 *client.OAuth2Info `json:"oauth2,omitzero"`
}

// ChangeAuth validates and stores new TLS and OAuth2 settings. A nil argument keeps that part, and an empty one
// removes it: see outbound.Auth.With. The guard is nil for the operator's own URLs. e.ID must be set.
func (e *Endpoint) ChangeAuth(v *vault.Vault, tls *client.TLS, oauth2 *client.OAuth2, guard *outbound.Guard) error {
	if tls == nil && oauth2 == nil {
		return nil
	}
	var auth outbound.Auth
	// What is replaced is not decrypted, so that settings whose key is lost can be given again.
	keepsTLS := e.Auth.TLS != nil && (tls == nil || (tls.Certificate != "" && tls.Key == ""))
	if keepsTLS || e.keepsOAuth2(oauth2) {
		kept, err := e.OpenAuth(v)
		if err != nil {
			return err
		}
		auth = kept
	}
	auth = auth.With(tls, oauth2)
	if err := auth.Check(tls, guard); err != nil {
		return err
	}
	credentials, err := outbound.NewCredentials(auth)
	if err != nil {
		return err
	}
	var stored Auth
	if credentials != nil {
		stored.TLS, stored.OAuth2 = credentials.Info()
		plain, err := json.Marshal(auth)
		if err != nil {
			return errors.New("tls and oauth2 must be valid UTF-8")
		}
		stored.Sealed, err = v.Seal(e.authOwner(), plain)
		if err != nil {
			return err
		}
	}
	e.Auth = stored
	return nil
}

// keepsOAuth2 reports whether an update leaves the stored OAuth2 client in use without giving its secret.
func (e *Endpoint) keepsOAuth2(update *client.OAuth2) bool {
	stored := e.Auth.OAuth2
	return stored != nil && (update == nil || (update.ClientSecret == "" && update.TokenURL == stored.TokenURL && update.ClientID == stored.ClientID))
}

// CheckNewURL refuses an update that would send tokens to another host for a caller who may not know the client
// secret. Call it before ChangeAuth, with the update's oauth2.
func (e *Endpoint) CheckNewURL(oldURL, newURL string, oauth2 *client.OAuth2) error {
	if !e.keepsOAuth2(oauth2) || strings.EqualFold(hostOf(oldURL), hostOf(newURL)) {
		return nil
	}
	return field.Invalid("url", "is on another host, which would be sent the OAuth2 tokens; "+
		"give oauth2 again with its client_secret, or remove it with {}")
}

func hostOf(text string) string {
	parsed, err := outbound.ParseURL(text)
	if err != nil {
		return ""
	}
	return parsed.Hostname()
}

// Credentials decrypts the endpoint's TLS and OAuth2 settings. It returns nil if there are none, and v may then be nil.
func (e *Endpoint) Credentials(v *vault.Vault) (*outbound.Credentials, error) {
	auth, err := e.OpenAuth(v)
	if err != nil {
		return nil, err
	}
	return outbound.NewCredentials(auth)
}

// ResealAuth encrypts the TLS and OAuth2 settings again, if another key than the current one has encrypted them.
func (e *Endpoint) ResealAuth(v *vault.Vault) error {
	if e.Auth.Sealed.Key == "" || v.IsCurrent(e.Auth.Sealed) {
		return nil
	}
	plain, err := v.Open(e.authOwner(), e.Auth.Sealed)
	if err != nil {
		return err
	}
	sealed, err := v.Seal(e.authOwner(), plain)
	if err == nil {
		e.Auth.Sealed = sealed
	}
	return err
}

// SealedKeys returns the fingerprints of the encryption keys that the endpoint's secrets need.
func (e *Endpoint) SealedKeys() []string {
	var keys []string
	if e.Webhook != nil {
		keys = append(keys, e.Webhook.Secrets.Key)
	}
	if e.Auth.Sealed.Key != "" {
		keys = append(keys, e.Auth.Sealed.Key)
	}
	return keys
}

// OpenAuth returns the TLS and OAuth2 settings as they were given, with their secrets.
func (e *Endpoint) OpenAuth(v *vault.Vault) (auth outbound.Auth, err error) {
	if e.Auth.Sealed.Key == "" {
		return auth, nil
	}
	plain, err := v.Open(e.authOwner(), e.Auth.Sealed)
	if err != nil {
		return auth, err
	}
	if json.Unmarshal(plain, &auth) != nil {
		return auth, fmt.Errorf("the tls and oauth2 settings of %s are damaged", e.ID)
	}
	return auth, nil
}

// authOwner differs from the owner of the signing secrets, so that neither sealed value can stand in for the other.
func (e *Endpoint) authOwner() string { return e.ID + "/auth" }
