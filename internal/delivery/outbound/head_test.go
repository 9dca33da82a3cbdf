package outbound

import (
	"bufio"
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

const (
	statusLine = "HTTP/1.1 200 OK\r\n"
	sized      = "Content-Length: 2\r\n\r\nok"
	chunks     = "\r\n2\r\nok\r\n0\r\n\r\n"
	chunked    = "Transfer-Encoding: chunked\r\n"
)

// Each of these is a 200 with the body "ok". Those in untilClosed need the server to hang up.
var (
	flawed = map[string]string{
		"chunked twice":          statusLine + chunked + chunked + chunks,
		"chunked twice in a row": statusLine + "Transfer-Encoding: Chunked, chunked\r\n" + chunks,
		"identity and chunked":   statusLine + "Transfer-Encoding: identity, chunked\r\n" + chunks,
		"identity and a length":  statusLine + "Transfer-Encoding: identity\r\n" + sized,
		"an empty coding":        statusLine + "Transfer-Encoding:\r\n" + sized,
		"chunked and a length":   statusLine + "Content-Length: many\r\n" + chunked + chunks,
		"chunked in HTTP/1.0":    "HTTP/1.0 200 OK\r\n" + chunked + chunks,
		"a forbidden trailer":    statusLine + "Trailer: Content-Length\r\n" + chunked + chunks,
		"a length twice":         statusLine + "Content-Length: 2, 02\r\n" + sized,
		"a signed length":        statusLine + "Content-Length : +2\r\n\r\nok",
		"a line without a colon": statusLine + "PHP Warning in line 3\r\n" + sized,
		"flawed names":           statusLine + "X Y: 1\r\n: 2\r\nX-é: 3\r\n" + sized,
		"control characters":     statusLine + "X: a\x00\x01\x7Fb\r\n" + sized,
		"an indented first line": statusLine + " X: 1\r\n" + sized,
		"a folded line":          statusLine + "X: 1\r\n\t2\r\n" + sized,
		"bare line feeds":        "HTTP/1.1 200 OK\nContent-Length: 2\n\nok",
		"blank lines first":      "\r\n\r\n" + plainOK,
		"a byte-order mark":      "\uFEFF" + plainOK,
		"a terse status line":    "http/1.1\t 200OK\r\n" + sized,
		"HTTP/2 in name":         "HTTP/2 200\r\n" + sized,
		"many 1xx":               strings.Repeat("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nno colon\r\n\r\n", 20) + plainOK,
		"one huge header":        statusLine + "Set-Cookie: " + strings.Repeat("x", 99_000) + "\r\n" + sized,
		"many headers":           statusLine + strings.Repeat("X: "+strings.Repeat("x", 1000)+"\r\n", 400) + sized,
		"a second response":      plainOK + "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray",
	}
	untilClosed = map[string]string{
		"identity":          statusLine + "Transfer-Encoding: identity\r\n\r\nok",
		"two lengths":       statusLine + "Content-Length: 1\r\n" + sized,
		"a negative length": statusLine + "Content-Length: -1\r\n\r\nok",
		"a length in words": statusLine + "Content-Length: undefined\r\n\r\nok",
		"a huge length":     statusLine + "Content-Length: 99999999999999999999\r\n\r\nok",
	}
)

func TestA200WithFlawedHeadersIsASuccessAndDoesNotSpoilTheNextResponse(t *testing.T) {
	t.Parallel()
	for hangUp, responses := range map[bool]map[string]string{false: flawed, true: untilClosed} {
		for name, text := range responses {
			server := newRawServer(t, func(r *http.Request, _ int) (string, bool) {
				if r.URL.Path == "/next" {
					return "HTTP/1.1 500 No\r\nContent-Length: 0\r\n\r\n", false
				}
				return text, hangUp
			})
			c := testClient(t, nil)
			response := post(t, c, server.url, Auth{})
			require.NoError(t, response.Err, name)
			assert.Equal(t, []any{200, "ok", false}, []any{response.Status, string(response.Body), response.Cut}, name)
			assert.Equal(t, 500, post(t, c, server.url+"/next", Auth{}).Status, name)
			assert.EqualValues(t, 2, server.requests.Load(), name)
		}
	}
}

func TestABodyWhoseEndIsUnknownCountsAsCut(t *testing.T) {
	t.Parallel()
	for text, hangUp := range map[string]bool{
		statusLine + "X: 1\r\n":                      true,
		statusLine + `{"success":false}`:             true,
		statusLine + "Content-Length: NaN\r\n\r\nok": false,
	} {
		server := newRawServer(t, func(*http.Request, int) (string, bool) { return text, hangUp })
		response := post(t, testClient(t, nil), server.url, Auth{})
		assert.Equal(t, []any{200, true}, []any{response.Status, response.Cut}, text)
	}
}

func TestWhatHasNoFinalStatusIsAFailure(t *testing.T) {
	t.Parallel()
	for text, problem := range map[string]string{
		"":                              "closed the connection without a response",
		"HTTP/1.1 20":                   "closed the connection without a response",
		"HTTP/1.1 100 Continue\r\n\r\n": "closed the connection without a response",
		"SSH-2.0-OpenSSH":               "is not HTTP",
		"HTTP/1.1 2000 OK\r\n\r\n":      "is not HTTP",
		"Hello 200\r\n\r\n":             "is not HTTP",
		statusLine + strings.Repeat("X: y\r\n", maxHead/6+1):            "more than 1 MiB of headers",
		strings.Repeat("HTTP/1.1 102 Processing\r\n\r\n", maxHead/27+1): "more than 1 MiB of headers",
	} {
		server := newRawServer(t, func(*http.Request, int) (string, bool) { return text, true })
		assert.ErrorContains(t, post(t, testClient(t, nil), server.url, Auth{}).Err, problem, "%.40q", text)
		assert.EqualValues(t, 1, server.requests.Load(), "a new connection's failure is the receiver's own")
	}
}

func TestRetryAfterIsFoundBehindTooManyHeaders(t *testing.T) {
	t.Parallel()
	server := newRawServer(t, func(*http.Request, int) (string, bool) {
		return "HTTP/1.1 429 Slow\r\n" + strings.Repeat("X: y\r\n", 50_000) + "retry-after : 7\r\n" + sized, false
	})
	assert.Equal(t, "7s", post(t, testClient(t, nil), server.url, Auth{}).RetryAfter.String())
}

// checkRepair requires that net/http accepts whatever head accepts, with the same status.
func checkRepair(t require.TestingT, text []byte) int {
	h := head{in: bufio.NewReaderSize(iotest.HalfReader(bytes.NewReader(text)), maxHeaderLine)}
	if h.read() != nil {
		return 0
	}
	response, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(h.text)), nil)
	require.NoError(t, err, "%q", h.text)
	defer response.Body.Close()
	require.Equal(t, h.status, response.StatusCode)
	require.Less(t, len(h.text), 3*maxKeptHead)
	return h.status
}

func TestNoHeaderChangesTheStatus(t *testing.T) {
	t.Parallel()
	piece := rapid.OneOf(rapid.StringMatching(`[^\r\n]{1,5}`), rapid.SampledFrom([]string{
		"Content-Length:", "Transfer-Encoding:", "Trailer:", "Connection:", "chunked", "gzip", ":", ",", " ", "\t", "\x00", "x\ry", "5", "-1",
		"HTTP/1.1 200 OK", strings.Repeat("x", maxHeaderLine-1),
	}))
	rapid.Check(t, func(t *rapid.T) {
		status := rapid.IntRange(200, 599).Draw(t, "status")
		text := fmt.Sprintf("HTTP/1.%d %d\r\n", rapid.IntRange(0, 1).Draw(t, "version"), status)
		for _, line := range rapid.SliceOf(rapid.SliceOfN(piece, 1, 4)).Draw(t, "lines") {
			text += strings.Join(line, "") + "\r\n"
		}
		require.Equal(t, status, checkRepair(t, []byte(text+"\r\n")))
	})
}

func FuzzHead(f *testing.F) {
	for _, text := range flawed {
		f.Add([]byte(text[:min(len(text), 200)]))
	}
	f.Fuzz(func(t *testing.T, text []byte) { checkRepair(t, text) })
}
