package outbound

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
)

// Python's http.server writes this when a handler calls send_error after send_response.
func TestASuccessThatALaterStatusLineTakesBackIsAFailure(t *testing.T) {
	t.Parallel()
	for between, problem := range map[string]string{
		"Server: BaseHTTP\r\nHTTP/1.0 500 Internal Server Error\r\n": "two status lines, 200 and then 500",
		"HTTP/1.1 400 Error: no such account\r\n":                    "two status lines, 200 and then 400",
		"X: 1\r\n http/1.1 302\r\n":                                  "two status lines, 200 and then 302",
		"HTTP/1.1 204 No Content\r\n":                                "",
	} {
		server := newRawServer(t, func(*http.Request, int) (string, bool) { return statusLine + between + sized, false })
		response := post(t, testClient(t, nil), server.url, Auth{})
		assert.Equal(t, problem == "", response.Success(), between)
		if problem != "" {
			assert.ErrorContains(t, response.Err, problem)
		}
	}
}

// A blocking hook's refusal must not be dropped as a malformed header, since an empty body allows the transaction.
func TestABodyAmongTheHeadersCountsAsCut(t *testing.T) {
	t.Parallel()
	for _, body := range []string{`{"success":false}`, "{\r\n\"success\": false\r\n}"} {
		server := newRawServer(t, func(*http.Request, int) (string, bool) { return statusLine + body + "\r\n\r\n", true })
		response := post(t, testClient(t, nil), server.url, Auth{})
		assert.Equal(t, []any{200, true}, []any{response.Status, response.Cut}, body)
	}
}

func TestAResponseBehindAChunkedOneIsNotTakenForTheNextResponse(t *testing.T) {
	t.Parallel()
	server := newRawServer(t, func(*http.Request, int) (string, bool) {
		return "HTTP/1.1 500 No\r\n" + chunked + chunks + plainOK, false
	})
	c := testClient(t, nil)
	var misread atomic.Int64
	var senders sync.WaitGroup
	for range 16 {
		senders.Go(func() {
			for range 40 {
				if post(t, c, server.url, Auth{}).Status != http.StatusInternalServerError {
					misread.Add(1)
				}
			}
		})
	}
	senders.Wait()
	assert.Zero(t, misread.Load())
}
