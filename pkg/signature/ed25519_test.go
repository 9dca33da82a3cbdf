package signature_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

func TestEd25519SignsWithThePrivateKeyAndVerifiesWithThePublicOne(t *testing.T) {
	t.Parallel()
	// The first key pair of RFC 8032, section 7.1.
	pair, err := hex.DecodeString("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a")
	require.NoError(t, err)
	encode := base64.StdEncoding.EncodeToString
	public, other := "whpk_"+encode(pair[32:]), "whpk_"+encode(pair[:32])
	const shared = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"
	at, body := time.Unix(1700000000, 0), []byte(`{"a":1}`)

	for _, private := range []string{"whsk_" + encode(pair[:32]), "whsk_" + encode(pair)} {
		derived, err := signature.PublicKey(private)
		require.NoError(t, err)
		assert.Equal(t, public, derived)
		signer, err := signature.NewSigner(signature.Standard, private, shared)
		require.NoError(t, err)
		header := http.Header{"Webhook-Id": {"msg_1"}}
		signer.Sign(header, body, at)
		signatures := strings.Split(header.Get("Webhook-Signature"), " ")
		assert.Len(t, signatures, 2)
		assert.Contains(t, signatures, "v1a,"+encode(ed25519.Sign(pair, []byte(`msg_1.1700000000.{"a":1}`))))

		for key, want := range map[string]error{public: nil, shared: nil, other: signature.ErrMismatch} {
			verifier, err := signature.NewVerifier(signature.Standard, key)
			require.NoError(t, err)
			require.ErrorIs(t, verifier.VerifyAt(header, body, at), want)
			require.ErrorIs(t, verifier.VerifyAt(header, []byte(`{"a":2}`), at), signature.ErrMismatch)
			require.Error(t, verifier.VerifyAt(header, body, at.Add(time.Hour)))
		}
	}

	// Anyone has the public key, so it must never be taken for a shared secret.
	asSecret, err := signature.NewSigner(signature.Standard, "whsec_"+encode(pair[32:]))
	require.NoError(t, err)
	header := http.Header{"Webhook-Id": {"msg_1"}}
	asSecret.Sign(header, body, at)
	verifier, err := signature.NewVerifier(signature.Standard, public)
	require.NoError(t, err)
	require.ErrorIs(t, verifier.VerifyAt(header, body, at), signature.ErrMismatch)
	for _, scheme := range []signature.Scheme{signature.Blnk, signature.Bluvo} {
		_, err = signature.NewVerifier(scheme, public)
		require.ErrorContains(t, err, "only the scheme Standard")
	}

	for key, want := range map[string]string{
		public:                             "cannot sign",
		"whpk_AAAA":                        "32 bytes",
		"whsk_AAAA":                        "32 or 64 bytes",
		"whsk_" + encode(make([]byte, 64)): "second half",
	} {
		_, err := signature.NewSigner(signature.Standard, key)
		assert.ErrorContains(t, err, want)
	}
}
