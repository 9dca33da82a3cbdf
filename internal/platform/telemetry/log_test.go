package telemetry

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	stdlog "log"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	"google.golang.org/grpc/grpclog"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

const secret = "s3cr3t-of-the-test"

// logged is what a logger has written. These tests change the loggers and the environment of the process, so none
// is parallel.
type logged struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logged) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logged) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logged) requireClean(t *testing.T) {
	t.Helper()
	require.NotContains(t, l.String(), secret)
	for line := range strings.Lines(l.String()) {
		require.True(t, json.Valid([]byte(line)), line)
	}
}

// respond serves one request with the given bytes, and returns its URL.
func respond(t *testing.T, response string) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
			fmt.Fprint(conn, response)
		}
	}()
	return "http://" + listener.Addr().String()
}

func get(t *testing.T, address string) error {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil)
	require.NoError(t, err)
	response, err := (&http.Client{Transport: &http.Transport{}}).Do(request)
	if err != nil {
		return err
	}
	return response.Body.Close()
}

func TestAStrayResponseIsLoggedWithoutItsBytes(t *testing.T) {
	out := new(logged)
	NewLogger(LogConfig{}, out)
	require.NoError(t, get(t, respond(t, "HTTP/1.1 204 No Content\r\nContent-Length: 40\r\n\r\n"+`{"got":"\"`+secret+`"}`)))
	testbed.Eventually(t, "the line of net/http", func() bool { return strings.Contains(out.String(), "Unsolicited response") })
	out.requireClean(t)
}

func TestTheErrorOfAMalformedResponseIsLoggedWithoutItsBytes(t *testing.T) {
	out := new(logged)
	log := newLogger(LogConfig{}, out)
	for _, response := range []string{
		secret, "got " + secret, secret + " 200 OK", "HTTP/1.1 200 OK\r\n" + secret, "HTTP/1.1 200 OK\r\n " + secret,
		"HTTP/1.1 200 OK\r\nContent-Length: " + secret, "HTTP/1.1 200 OK\r\nTransfer-Encoding: " + secret,
		"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: " + secret,
	} {
		err := get(t, respond(t, response+"\r\n\r\n"))
		require.ErrorContains(t, err, secret)
		log.Warn("failed", "error", err)
	}
	out.requireClean(t)
}

func TestEachLibrarysLinesHaveOurFormatAndALimit(t *testing.T) {
	out := new(logged)
	NewLogger(LogConfig{}, out)
	stdlog.Printf("http2: Transport encoding header %q = %q", "x-key", secret)
	stdlog.Print("long", strings.Repeat(" word", 10_000))
	grpclog.Errorf("dial https://collector:4317/%s", secret)
	grpclog.Info("not wanted")
	otel.Handle(errors.New("export: 401 (body: no such key\n" + secret + ")"))
	out.requireClean(t)
	assert.Contains(t, out.String(), `"msg":"http2: Transport encoding header [redacted] = [redacted]","component":"go"`)
	assert.Contains(t, out.String(), `"msg":"dial https://collector:4317","component":"grpc"`)
	assert.Contains(t, out.String(), `"msg":"telemetry failed","component":"opentelemetry"`)
	assert.Equal(t, 4, strings.Count(out.String(), "\n"))
	assert.Less(t, len(out.String()), 2*maxLibraryLine)

	for range 10 * libraryBurst {
		stdlog.Print("again")
	}
	assert.Less(t, strings.Count(out.String(), "again"), 2*libraryBurst)
}

func TestRedaction(t *testing.T) {
	t.Setenv("OTEL_EXPORTER_OTLP_HEADERS", "a=1, authorization=Token%20collector-key")
	for text, want := range map[string]string{
		`Post "https://user:p@ss@example.com:8443/in/token?a=b": EOF`: `Post "https://example.com:8443": EOF`,
		"postgres://app:pass@db/blnk?sslmode=require: refused":        "postgres://db: refused",
		"nats://token@a:4222,nats://u:p@b:4222":                       "nats://a:4222,nats://b:4222",
		"host=db password='a \\' b' user=app":                         "host=db password=[redacted] user=app",
		"sent Bearer abcdefgh.123 and Basic dXNlcjpwYXNz":             "sent Bearer [redacted] and Basic [redacted]",
		"whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw":                      "whsec_[redacted]",
		`Client parser ERROR, state=0, i=0: proto='"{\"iban\"..."'`:   "Client parser ERROR, state=0, i=0: proto=[redacted]",
		"rpc error: collector-key is unknown":                         "rpc error: [redacted] is unknown",
		`cannot read "/var/lib/data/key"; try http://localhost:8080.`: `cannot read "/var/lib/data/key"; try http://localhost:8080.`,
	} {
		assert.Equal(t, want, newRedactor().text(text))
	}

	address := "https://example.com/" + secret
	parsed, err := url.Parse(address)
	require.NoError(t, err)
	for _, format := range []string{"json", "text"} {
		out := new(logged)
		log := newLogger(LogConfig{Format: settings.Word(format)}, out).With("with", address).WithGroup("group")
		log.Info(address, "text", address, "error", errors.New(address), "list", []string{address}, "url", parsed, "none", nil)
		assert.NotContains(t, out.String(), secret)
		assert.Equal(t, 6, strings.Count(out.String(), "https://example.com"))
	}
}
