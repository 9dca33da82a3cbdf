package outbound

import (
	"context"
	"io"
	"mime"
	"net/http"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"

	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
)

// MaxResponse is the most bytes of a response body that are read, both before and after it is decompressed.
const MaxResponse = 64 << 10

// A Response is the outcome of a request.
type Response struct {
	// Status is 0 if there was no response, and Err then says why.
	Status int
	Err    error
	// Header is as the receiver sent it, so it may contain secrets.
	Header http.Header
	// Body is as much as arrived in time, decompressed, up to MaxResponse. Cut is set if there was more.
	Body []byte
	Cut  bool
	// Encoded is set if Body has a Content-Encoding that could not be undone.
	Encoded bool
	// RetryAfter is 0 if the receiver asked for no delay.
	RetryAfter time.Duration
	// Tokens are the OAuth2 tokens that were sent. They must be kept out of records and logs.
	Tokens []string
}

// Success reports whether the status is 2xx.
func (r Response) Success() bool { return r.Status/100 == 2 }

// Unavailable reports whether the response shows a problem with the endpoint as a whole, rather than with the one
// event.
func (r Response) Unavailable() bool {
	switch r.Status {
	case 0, http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	default:
		return false
	}
}

// Text returns the body in UTF-8, as far as its bytes or its declared charset say how. What is not text is returned
// unchanged.
func (r Response) Text() string {
	if len(r.Body) == 0 {
		return ""
	}
	// The bytes come first, because many servers declare ISO-8859-1 for whatever they send. Two zero bytes at the
	// start are more often binary data than UTF-32.
	text, err := textfile.Decode(r.Body)
	if err == nil && (len(text) == 0 || text[0] != 0) {
		return string(text)
	}
	if r.Cut && utf8.Valid(trimLastRune(r.Body)) {
		return string(r.Body)
	}
	_, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	charset, err := htmlindex.Get(parameters["charset"])
	if err != nil {
		return string(r.Body)
	}
	text, err = charset.NewDecoder().Bytes(r.Body)
	if err != nil {
		return string(r.Body)
	}
	return string(text)
}

func trimLastRune(text []byte) []byte {
	end := len(text) - 1
	for end > 0 && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end]
}

// readResponse reads and closes the body. brokeOff says that the connection ended before the body could begin.
func (c *Client) readResponse(ctx context.Context, response *http.Response, brokeOff bool) Response {
	defer response.Body.Close()
	result := Response{Status: response.StatusCode, Header: response.Header, Cut: brokeOff}
	if response.ContentLength != 0 && response.StatusCode != http.StatusSwitchingProtocols {
		// The status has decided the attempt, so a body that breaks off changes nothing.
		body, err := io.ReadAll(io.LimitReader(response.Body, MaxResponse))
		result.Body, result.Cut = body, brokeOff || err != nil || len(body) == MaxResponse
		result.decompress(ctx, c.decoders)
	}
	if !result.Success() {
		result.RetryAfter = retryAfter(response.Header, time.Now())
	}
	return result
}
