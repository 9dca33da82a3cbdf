package tenantendpoint

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func base64Of(size int) string {
	return base64.StdEncoding.EncodeToString([]byte(strings.Repeat("k", size)))
}

// A fixture calls a Store for the tenant "t", with members of the API's JSON.
type fixture struct {
	*Store
	t *testing.T
}

func newFixture(t *testing.T) fixture {
	t.Helper()
	js := testbed.Streams(t, streams.Settings{})
	v, err := vault.New(vault.Config{Key: settings.Secret(base64Of(32))})
	require.NoError(t, err)
	return fixture{Store: NewStore(Config{DefaultFormat: format.Standard}, js, endpoint.NewRegistry(js), v, catalogue.New(js)), t: t}
}

func (f fixture) spec(members string) (spec *client.EndpointSpec) {
	require.NoError(f.t, json.Unmarshal([]byte("{"+members+"}"), &spec))
	return spec
}

func (f fixture) tryCreate(members string) (string, error) {
	created, err := f.Create(f.t.Context(), "t", f.spec(`"url":"https://a.example",`+members), "")
	return created.ID, err
}

func (f fixture) create(members string) string {
	id, err := f.tryCreate(members)
	require.NoError(f.t, err)
	return id
}

func (f fixture) update(id, members string) error {
	_, err := f.Update(f.t.Context(), "t", id, f.spec(members))
	return err
}

func (f fixture) secret(id string) string {
	secret, err := f.Secret(f.t.Context(), "t", id)
	require.NoError(f.t, err)
	return secret
}

func (f fixture) stored(id string) *endpoint.Endpoint {
	e, err := f.registry.Get(f.t.Context(), id)
	require.NoError(f.t, err)
	return e
}

func TestACallersOwnSecretIsTakenIfItCanSignSafely(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for size := minKeyBytes; size <= 75; size += 7 {
		secret := "whsec_" + base64Of(size)
		assert.Equal(t, secret, f.secret(f.create(fmt.Sprintf(`"secret":%q`, strings.TrimRight(secret, "=")))))
	}
	for members, want := range map[string]string{
		`"secret":""`:                                               "needs at least 16",
		`"secret":"whsec_` + base64Of(15) + `"`:                     "has a key of 15 bytes",
		`"secret":"whsec_` + base64Of(200) + `"`:                    "is longer than",
		`"secret":"whsec_` + base64Of(24) + `\n"`:                   "line break",
		`"secret":"a text that is not base64!"`:                     `must be "whsec_" and base64`,
		`"secret":"whsk_` + base64Of(32) + `"`:                      "needs the signing ed25519",
		`"signing":"ed25519","secret":"whpk_` + base64Of(32) + `"`:  "is a public key",
		`"signing":"ed25519","secret":"whsec_` + base64Of(32) + `"`: `must start with "whsk_"`,
		`"signing":"ed25519","format":"blnk"`:                       "needs a format with Standard signatures",
		`"signing":"rsa"`:                                           "neither hmac nor ed25519",
	} {
		_, err := f.tryCreate(members)
		require.ErrorContains(t, err, want, members)
		assert.NotContains(t, err.Error(), "a2tr", "an error repeats the secret")
	}

	id := f.create(`"format":"blnk","secret":"a text that is not base64!"`)
	require.ErrorContains(t, f.update(id, `"format":"raw"`), "rotate the secret")
	own := "whsec_" + base64Of(24)
	require.ErrorContains(t, f.update(id, `"secret":"`+own+`"`), "only on creation")
	_, err := f.Rotate(t.Context(), "t", id, &own)
	require.NoError(t, err)
	_, err = f.Activate(t.Context(), "t", id, Fingerprint(own))
	require.NoError(t, err)
	require.NoError(t, f.update(id, `"format":"raw"`))
	secrets, err := Open(f.vault, f.stored(id))
	require.NoError(t, err)
	signing, _ := secrets.Signing(time.Now())
	assert.Equal(t, []string{own}, signing, "the old text cannot sign in this format")
}

func TestAnEd25519EndpointShowsOnlyPublicKeys(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	id := f.create(`"format":"raw"`)
	shared := f.secret(id)
	require.NoError(t, f.update(id, `"signing":"ed25519"`))
	first := f.secret(id)
	require.NoError(t, f.update(id, `"signing":"ed25519"`))
	assert.Equal(t, first, f.secret(id))
	require.ErrorContains(t, f.update(id, `"format":"bluvo"`), "Standard signatures")

	next, err := f.Rotate(t.Context(), "t", id, nil)
	require.NoError(t, err)
	current, err := f.Activate(t.Context(), "t", id, Fingerprint(next))
	require.NoError(t, err)
	assert.NotEqual(t, first, next)
	assert.Equal(t, []string{next, next, next}, []string{current, f.secret(id), f.stored(id).PublicKey()})
	assert.Regexp(t, "^whpk_.{44} whpk_.{44}$", first+" "+next)
	secrets, err := Open(f.vault, f.stored(id))
	require.NoError(t, err)
	signing, _ := secrets.Signing(time.Now())
	assert.Len(t, signing, 3)
	assert.Contains(t, signing, shared)

	require.NoError(t, f.update(id, `"signing":"hmac"`))
	assert.Regexp(t, "^whsec_", f.secret(id))
	assert.Empty(t, f.stored(id).PublicKey())
}

const oauth2 = `"oauth2":{"token_url":"https://login.example","client_id":"me","client_secret":"the client's secret"}`

func TestOnlyAnEndpointWithWhatTheFirstReleaseWouldIgnoreIsOfFormat2(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for members, want := range map[string]string{
		`"filter":{},"tls":{},"oauth2":{},"signing":"hmac"`: `{"v":1,`,
		`"filter":{"type":"a"}`:                             `{"v":2,`,
		`"signing":"ed25519"`:                               `{"v":2,`,
		oauth2:                                              `{"v":2,`,
	} {
		text, err := store.Encode(*f.stored(f.create(members)))
		require.NoError(t, err)
		assert.Equal(t, want, string(text[:len(want)]), members)
		assert.NotRegexp(t, "whsk_|client's secret", string(text))
	}
}

func TestCredentialsSurviveOtherChangesAndANewEncryptionKey(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	issued := testbed.NewAuthority(t, "ca").Issue("ledger", testbed.ExpiringIn(72*time.Hour))
	id := f.create(fmt.Sprintf(`"tls":{"certificate":%q,"key":%q},`, issued.Certificate, issued.Key) + oauth2)
	require.NoError(t, f.update(id, `"url":"https://a.example/moved"`))
	require.ErrorContains(t, f.update(id, `"url":"https://b.example"`), "oauth2")
	require.ErrorContains(t, f.update(id, `"oauth2":{"token_url":"https://b.example","client_id":"me"}`+`,"tls":{}`), "client_secret")
	require.ErrorContains(t, f.update(id, `"headers":{"authorization":"Basic x"}`), "together with oauth2")
	view, err := f.Get(t.Context(), "t", id)
	require.NoError(t, err)
	require.Len(t, view.Warnings, 1)
	assert.Contains(t, view.Warnings[0], "the client certificate expires on")

	hook := &endpoint.Endpoint{ID: "hook_1", Kind: endpoint.Hook, Tenant: "t", Hook: &endpoint.HookSettings{}}
	require.NoError(t, hook.ChangeAuth(f.vault, nil, f.spec(oauth2).OAuth2, nil))
	require.NoError(t, f.registry.Create(t.Context(), hook, endpoint.Creation{}))
	newKey := settings.Secret(base64.StdEncoding.EncodeToString(make([]byte, 32)))
	onlyNew, err := vault.New(vault.Config{Key: newKey})
	require.NoError(t, err)
	require.ErrorIs(t, checkEndpointKeys(t.Context(), f.registry, onlyNew), vault.ErrWrongKey)
	f.vault, err = vault.New(vault.Config{Key: newKey, Others: settings.Secret(base64Of(32))})
	require.NoError(t, err)
	resealed, err := f.Reseal(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 2, resealed.Endpoints)
	require.NoError(t, checkEndpointKeys(t.Context(), f.registry, onlyNew))
	auth, err := f.stored(id).OpenAuth(onlyNew)
	require.NoError(t, err)
	assert.Equal(t, []string{issued.Key, "the client's secret"}, []string{auth.TLS.Key, auth.OAuth2.ClientSecret})
}
