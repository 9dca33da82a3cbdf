package changes

import (
	"cmp"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// The types of object.
const (
	Endpoint      = "endpoint"
	Hook          = "hook"
	GlobalWebhook = "global_webhook"
	Monitor       = "monitor"
	Key           = "key"
	EventType     = "event_type"
	Replay        = "replay"
	EncryptionKey = "encryption_key"
	Tenant        = "tenant"
	Installation  = "installation"
)

// A description is what the record says about one version of a stored object.
type description struct {
	kind, tenant string
	// shared is set if the tenant may know of the object.
	shared   bool
	settings Settings
}

// describe returns the zero description if there is no object, or if its bucket has none that people configure.
func describe(v *vault.Vault, bucket string, stored []byte) description {
	switch {
	case stored == nil:
		return description{}
	case bucket == streams.Endpoints:
		return decodeAs(Endpoint, stored, func(e *endpoint.Endpoint) description { return describeEndpoint(v, e) })
	case bucket == streams.Monitors:
		return decodeAs(Monitor, stored, describeMonitor)
	case bucket == streams.Keys:
		return decodeAs(Key, stored, describeKey)
	case bucket == streams.EventTypes:
		return decodeAs(EventType, stored, func(t *jsontext.Value) description {
			d := description{kind: EventType, settings: Settings{}}
			setMembers(d.settings, t)
			return d
		})
	default:
		return description{}
	}
}

// decodeAs describes a record that cannot be decoded by its kind alone, so that it can still be replaced or deleted.
func decodeAs[T any](kind string, stored []byte, describe func(*T) description) description {
	record, err := store.Decode[T](stored)
	if err == nil {
		return describe(&record)
	}
	d := description{kind: kind, settings: Settings{}}
	d.settings.SetSecret("unreadable", string(stored))
	return d
}

// identify describes an endpoint without its settings.
func identify(e *endpoint.Endpoint) description {
	kind := map[endpoint.Kind]string{endpoint.Global: GlobalWebhook, endpoint.Hook: Hook}[e.Kind]
	return description{kind: cmp.Or(kind, Endpoint), tenant: e.Tenant, shared: e.Kind == endpoint.Webhook}
}

func describeEndpoint(v *vault.Vault, e *endpoint.Endpoint) description {
	d, s := identify(e), Settings{}
	d.settings = s
	Set(s, "state", e.State())
	Set(s, "ordered", e.Order().Total)
	Set(s, "order_by", e.Order().Paths)
	Set(s, "filter", e.Subscription().Filter)
	switch {
	case e.Hook != nil:
		setMembers(s, e.Hook)
		s.SetURL("url", e.Hook.URL)
	case e.Webhook != nil:
		describeWebhook(s, v, e)
	}
	auth, err := e.OpenAuth(v)
	if err != nil {
		s.SetSecret("credentials", string(e.Auth.Sealed.Data))
	}
	s.SetAuth(auth, e.Auth.TLS)
	return d
}

func describeWebhook(s Settings, v *vault.Vault, e *endpoint.Endpoint) {
	w := e.Webhook
	setMembers(s, w, "secrets", "header_names", "updated", "idempotency_key", "paused", "schedule", "pull", "acked")
	s.SetURL("url", w.URL)
	if w.Format == format.Slack {
		s.SetOrigin("url", w.URL) // the path is the credential
	}
	Set(s, "retry_schedule", w.Schedule)
	Set(s, "signing", cmp.Or(w.Signing, endpoint.HMAC))
	Set(s, "events", e.Subscription().Events)
	Set(s, "active", !e.Held())
	Set(s, "mode", e.Mode())
	Set(s, "alert_emails", e.AlertEmails)
	// Every update encrypts the secrets anew, so only their plain text tells whether they have changed.
	secrets, err := tenantendpoint.Open(v, e)
	if err != nil {
		s.SetSecret("secret", string(w.Secrets.Data))
		return
	}
	s.SetSecret("secret", secrets.Current)
	s.SetSecret("pending_secret", secrets.Pending)
	s.SetHeaders(secrets.Headers)
}

func describeMonitor(m *monitor.Monitor) description {
	s := Settings{}
	Set(s, "description", m.Description)
	Set(s, "meta_data", m.MetaData)
	s.SetURL("call_back_url", m.CallBackURL)
	if len(m.History) > 0 {
		setMembers(s, m.History[len(m.History)-1], "from", "after", "version")
	}
	return description{kind: Monitor, tenant: m.Tenant, settings: s}
}

// A storedKey is the part of a key's record that may be shown, which leaves out its hash.
type storedKey struct {
	Tenant  string         `json:"tenant"`
	Name    string         `json:"name"`
	Scopes  []client.Scope `json:"scopes"`
	Expires *time.Time     `json:"expires"`
}

func describeKey(k *storedKey) description {
	s := Settings{}
	Set(s, "name", k.Name)
	Set(s, "scopes", client.DefaultScopes())
	Set(s, "scopes", k.Scopes)
	Set(s, "expires_at", k.Expires)
	return description{kind: Key, tenant: k.Tenant, shared: true, settings: s}
}
