package telemetry

import (
	"io"
	stdlog "log"
	"log/slog"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/go-logr/logr/funcr"
	"go.opentelemetry.io/otel"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/grpclog"
)

// A peer can make a library log as often as it likes, so each library gets libraryBurst lines and then one a second.
const (
	libraryBurst   = 100
	maxLibraryLine = 2048
)

// captureLibraries sends to log what libraries would otherwise write to standard error. The NATS server and client
// and our HTTP servers are given log directly, and pgx and bbolt log nothing.
func captureLibraries(log *slog.Logger) {
	slog.SetDefault(log)

	// net/http and its HTTP/2 use the standard logger. They put in quotes whatever a peer has sent, such as the start
	// of a response that nobody asked for, and with GODEBUG=http2debug also the headers that are sent to it.
	standard := newLibraryLog(log, "go")
	standard.peerText = regexp.MustCompile(`"(?:[^"\\]|\\.)*"?`)
	stdlog.SetFlags(0)
	stdlog.SetOutput(standard)

	// Only the errors of gRPC are kept, as it does by default. A failed export is reported by OpenTelemetry.
	grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, io.Discard, grpcLog{newLibraryLog(log, "grpc")}))

	const otelWarnings = 1 // the verbosity at which the SDK logs warnings
	sdk := newLibraryLog(log, "opentelemetry")
	noLevel := ""
	otel.SetLogger(funcr.New(func(_, line string) { sdk.print(line) }, funcr.Options{Verbosity: otelWarnings, LogInfoLevel: &noLevel}))
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { sdk.print("telemetry failed", "error", err) }))
}

// A libraryLog turns one library's lines into ours.
type libraryLog struct {
	log *slog.Logger
	// peerText matches the parts of a line to leave out. It may be nil.
	peerText *regexp.Regexp
	limit    *rate.Limiter
	dropped  atomic.Int64
}

func newLibraryLog(log *slog.Logger, component string) *libraryLog {
	return &libraryLog{log: log.With("component", component), limit: rate.NewLimiter(1, libraryBurst)}
}

// Write takes one line, as a log.Logger writes it.
func (l *libraryLog) Write(line []byte) (int, error) {
	l.print(string(line))
	return len(line), nil
}

func (l *libraryLog) print(line string, attributes ...any) {
	if !l.limit.Allow() {
		l.dropped.Add(1)
		return
	}
	if l.peerText != nil {
		line = l.peerText.ReplaceAllString(line, redacted)
	}
	if len(line) > maxLibraryLine {
		// Cut between words, because half of a secret would no longer be recognized.
		line = line[:max(strings.LastIndexByte(line[:maxLibraryLine], ' '), 0)] + " …"
	}
	dropped := l.dropped.Swap(0)
	if dropped > 0 {
		attributes = append(attributes, "lines_left_out", dropped)
	}
	l.log.Warn(strings.TrimSpace(line), attributes...)
}

// grpcLog takes gRPC's errors, and removes the date and severity that gRPC puts before each.
type grpcLog struct{ *libraryLog }

func (g grpcLog) Write(line []byte) (int, error) {
	text := string(line)
	if _, message, found := strings.Cut(text, ": "); found {
		text = message
	}
	g.print(text)
	return len(line), nil
}
