package signature_test

import (
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

func TestBlnkIsSignedAndVerifiedAsBlnkItselfDid(t *testing.T) {
	t.Parallel()
	signer, err := signature.NewSigner(signature.Blnk, testbed.BlnkSecret)
	require.NoError(t, err)
	verifier, err := signature.NewVerifier(signature.Blnk, "the next secret", testbed.BlnkSecret)
	require.NoError(t, err)
	for _, sample := range testbed.BlnkRequests(t, "global") {
		seconds, err := strconv.ParseInt(sample.Headers["X-Blnk-Timestamp"], 10, 64)
		require.NoError(t, err)
		sent, body, header := time.Unix(seconds, 0), []byte(sample.Body), http.Header{}
		signer.Sign(header, body, sent)
		require.Equal(t, sample.Headers["X-Blnk-Signature"], header.Get("X-Blnk-Signature"))

		require.NoError(t, verifier.VerifyAt(header, body, sent.Add(signature.Tolerance)))
		require.NoError(t, verifier.VerifyAt(header, body, sent.Add(-signature.Tolerance)))
		require.ErrorIs(t, verifier.VerifyAt(header, body, sent.Add(signature.Tolerance+time.Second)), signature.ErrStale)
		require.ErrorIs(t, verifier.VerifyAt(header, body, sent.Add(-signature.Tolerance-time.Second)), signature.ErrStale)
		require.ErrorIs(t, verifier.VerifyAt(header, append(body, ' '), sent), signature.ErrMismatch)
		require.ErrorIs(t, verifier.VerifyAt(http.Header{}, body, sent), signature.ErrMissing)
	}
}

func TestAnEmptySecretIsRefused(t *testing.T) {
	t.Parallel()
	for _, secrets := range [][]string{nil, {""}, {"a", ""}} {
		_, err := signature.NewVerifier(signature.Blnk, secrets...)
		assert.Error(t, err)
	}
}

func FuzzVerify(f *testing.F) {
	f.Add("1797725144", "00", []byte("{}"))
	verifier, err := signature.NewVerifier(signature.Blnk, "a secret that the fuzzer does not know")
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, timestamp, claimed string, body []byte) {
		header := http.Header{"X-Blnk-Timestamp": {timestamp}, "X-Blnk-Signature": {claimed}}
		require.Error(t, verifier.VerifyAt(header, body, time.Unix(1797725144, 0)))
	})
}
