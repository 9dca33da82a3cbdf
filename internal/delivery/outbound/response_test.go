package outbound

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestEveryPlainSpellingOfRetryAfterIsUnderstood(t *testing.T) {
	t.Parallel()
	now := time.Date(2026, 3, 5, 10, 0, 0, 0, time.UTC)
	for want, spellings := range map[time.Duration][]string{
		599500 * time.Millisecond: {"599.5", "599500ms", "9m59.5s"},
		2 * time.Minute: {
			"120", "+120", "0120", "120.0", "1.2e2", `"120"`, "120s", "120 Seconds", "2m", "2 min", "120, 120", "5,120", "120;reason=busy",
			fmt.Sprint(now.Unix() + 120), fmt.Sprint(now.UnixMilli() + 120_000),
			"Thu, 05 Mar 2026 10:02:00 GMT", "Thursday, 05-Mar-26 10:02:00 GMT", "Thu Mar  5 10:02:00 2026", "thu, 5 mar 2026 10:02:00 utc",
			"Thu, 05 Mar 2026 11:02:00 +0100", "Thu Mar 05 2026 07:02:00 GMT-0300 (Brasilia Standard Time)",
			"2026-03-05T10:02:00Z", "2026-03-05T10:02:00.000Z", "2026-03-05T15:32:00+05:30", "2026-03-05 10:02:00", "2026-03-05 10:02:00 +0000 UTC",
		},
		MaxRetryAfter: {"86401", "9999999999999", "1e999", "3 days", "2030-01-01T00:00:00Z"},
		0:             {"", "soon", "-5", "NaN", "Infinity", "5 parsecs", "2026-03-05T09:00:00Z", fmt.Sprint(now.Unix() - 5), "Thu, 05 Mar 2026 10:02:00 EST"},
	} {
		for _, text := range spellings {
			assert.Equal(t, want, retryAfter(http.Header{"Retry-After": {text}}, now), text)
		}
	}
	assert.Equal(t, time.Minute, retryAfter(http.Header{"Retry-After": {"5", "60"}}, now))
	slowClock := http.Header{"Date": {"Thu, 05 Mar 2026 09:00:00 GMT"}, "Retry-After": {"Thu, 05 Mar 2026 09:01:00 GMT"}}
	assert.Equal(t, time.Minute, retryAfter(slowClock, now))

	rapid.Check(t, func(t *rapid.T) {
		wait := retryAfter(http.Header{"Retry-After": {rapid.StringMatching(`[-+0-9.,eExXpsmhnaif ;]{0,12}`).Draw(t, "text")}}, now)
		require.True(t, wait >= 0 && wait <= MaxRetryAfter, wait)
	})
}

func compress(coding string, plain []byte) []byte {
	var packed bytes.Buffer
	var w io.WriteCloser
	switch coding {
	case "gzip":
		w = gzip.NewWriter(&packed)
	case "zlib":
		w = zlib.NewWriter(&packed)
	case "flate":
		w, _ = flate.NewWriter(&packed, flate.DefaultCompression)
	case "br":
		w = brotli.NewWriterLevel(&packed, 2)
	default:
		w, _ = zstd.NewWriter(&packed)
	}
	_, _ = w.Write(plain)
	_ = w.Close()
	return packed.Bytes()
}

func receive(t *testing.T, header string, body []byte) Response {
	t.Helper()
	server := newRawServer(t, func(*http.Request, int) (string, bool) { return statusLine + header + "\r\n\r\n" + string(body), true })
	response := post(t, testClient(t, nil), server.url, Auth{})
	require.Equal(t, 200, response.Status, response.Err)
	return response
}

func TestACompressedBodyIsReadUpToTheSameLimit(t *testing.T) {
	t.Parallel()
	for _, c := range [][]string{
		{"Content-Encoding: gzip", "gzip"},
		{"Content-Encoding: X-GZIP", "gzip"},
		{"Transfer-Encoding: gzip", "gzip"},
		{"X: no header", "gzip"},
		{"Content-Encoding: deflate", "zlib"},
		{"Content-Encoding: deflate", "flate"},
		{"Content-Encoding: br", "br"},
		{"Content-Encoding: zstd", "zstd"},
		{"Content-Encoding: br, identity\r\nContent-Encoding: gzip", "br", "gzip"},
	} {
		small, bomb := []byte("no such account"), make([]byte, 4<<20)
		for _, coding := range c[1:] {
			small, bomb = compress(coding, small), compress(coding, bomb)
		}
		response := receive(t, c[0], small)
		assert.Equal(t, []any{"no such account", false, false}, []any{response.Text(), response.Cut, response.Encoded}, c)
		response = receive(t, c[0], bomb)
		assert.Equal(t, []any{MaxResponse, true}, []any{len(response.Body), response.Cut}, c)
	}
	for _, coding := range []string{"gzip", "compress", strings.Repeat("gzip,", 9)} {
		response := receive(t, "Content-Encoding: "+coding, []byte("plain after all"))
		assert.Equal(t, []any{"plain after all", true}, []any{response.Text(), response.Encoded}, coding)
	}
	whole := compress("gzip", []byte(`{"success":true}`))
	assert.True(t, receive(t, "Content-Encoding: gzip", whole[:len(whole)-4]).Cut)
}

func TestABodyIsReadInItsCharset(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ charset, body, want string }{
		{charset: "ISO-8859-1", body: "n\xE3o", want: "não"},
		{charset: "ISO-8859-1", body: "não", want: "não"},
		{charset: `"Shift_JIS"`, body: "\x93\xFA\x96\x7B", want: "日本"},
		{charset: "utf-16", body: "\xFF\xFEn\x00\xE3\x00o\x00", want: "não"},
		{charset: "unheard-of", body: "n\xE3o", want: "n\xE3o"},
	} {
		assert.Equal(t, c.want, receive(t, "Content-Type: text/plain; charset="+c.charset, []byte(c.body)).Text())
	}
}
