package delivery

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func recordOf(response outbound.Response) *attempt.Record {
	record := &attempt.Record{}
	noteResponse(record, response, strings.NewReplacer("header-secret", redacted))
	return record
}

func TestARecordHasAFailuresHeadersWithoutSecrets(t *testing.T) {
	t.Parallel()
	record := recordOf(outbound.Response{Status: 302, Tokens: []string{"old/token", "new/token"}, Body: []byte(`old/token new\/token`), Header: http.Header{
		"Location":         {"https://user:pass@bank.test/v2/hook?shop=1&access_token=abc&x=new%2Ftoken#code=abc"},
		"Set-Cookie":       {"session=abc"},
		"X-Api-Key":        {"abc"},
		"X-Echo":           {"header-secret", "Bearer new/token"},
		"Www-Authenticate": {`Bearer error="invalid_token"`},
	}})
	assert.Equal(t, "[redacted] [redacted]", record.Answer)
	assert.Equal(t, []string{
		"Location: https://[redacted]@bank.test/v2/hook?shop=1&access_token=[redacted]&x=[redacted]#code=[redacted]",
		"Set-Cookie: [redacted]", `Www-Authenticate: Bearer error="invalid_token"`, "X-Api-Key: [redacted]", "X-Echo: [redacted], Bearer [redacted]",
	}, record.View().ResponseHeaders.Lines())
	assert.Equal(t, "got [redacted]", recordOf(outbound.Response{Err: errors.New("got a-token"), Tokens: []string{"a-token"}}).Error)
}

func TestAnOrdinarySuccessKeepsOnlyRequestIDs(t *testing.T) {
	t.Parallel()
	header := http.Header{"Date": {"today"}, "Server": {"nginx"}, "Content-Length": {"0"}}
	assert.Nil(t, recordOf(outbound.Response{Status: 200, Header: header}).View().ResponseHeaders)
	header.Set("X-Request-ID", "req_1")
	assert.Equal(t, client.ResponseHeaders{"X-Request-Id": "req_1"}, recordOf(outbound.Response{Status: 200, Header: header}).Headers)
}

func TestWhatARecordKeepsOfAResponseIsBoundedInStoredBytes(t *testing.T) {
	t.Parallel()
	size := func(t require.TestingT, value any) int {
		text, err := json.Marshal(value)
		require.NoError(t, err)
		return len(text)
	}
	assert.Equal(t, attempt.AnswerLength+len(`""`), size(t, recordOf(outbound.Response{Status: 500, Body: []byte(strings.Repeat("\x01", 9000))}).Answer))

	texts := rapid.Custom(func(t *rapid.T) string {
		piece := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"\x01", "\xFF", `"`, `\`, "\t", "\n", "😀", "\u2028", "//", "@", "?", "key="}))
		return strings.Repeat(strings.Join(rapid.SliceOfN(piece, 0, 3).Draw(t, "pieces"), ""), rapid.SampledFrom([]int{1, 30, 1500}).Draw(t, "times"))
	})
	rapid.Check(t, func(t *rapid.T) {
		header := http.Header{"Location": {"/new/" + texts.Draw(t, "location")}}
		for i, value := range rapid.SliceOfN(texts, 0, 12).Draw(t, "values") {
			header.Set(fmt.Sprintf("A%d-Id", i), value)
		}
		body := []byte(texts.Draw(t, "body"))
		failure, success := recordOf(outbound.Response{Status: 301, Header: header, Body: body}), recordOf(outbound.Response{Status: 200, Header: header})
		require.LessOrEqual(t, size(t, failure.Answer), 4*attempt.AnswerLength+len(`""`))
		require.LessOrEqual(t, size(t, failure.Headers), attempt.HeadersSize)
		require.LessOrEqual(t, size(t, success.Headers), attempt.SuccessHeadersSize)
		require.True(t, strings.HasPrefix(failure.Headers["Location"], "/new/"), "other headers never crowd it out")
	})
}
