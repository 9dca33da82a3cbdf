package telemetry

import (
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
)

const (
	redacted = "[redacted]"
	// shortestSecret is the length below which a value is not replaced, because that would garble ordinary words.
	shortestSecret = 6
)

// A redactor removes what must not be logged from every text of a log line. Ledgerhook's own code does not log a
// secret, but the errors and messages of libraries repeat whatever they were given or have read.
type redactor struct {
	secrets *strings.Replacer
	rules   []redaction
}

type redaction struct {
	pattern *regexp.Regexp
	with    string
}

func newRedactor() *redactor {
	rule := func(pattern, with string) redaction {
		return redaction{pattern: regexp.MustCompile(pattern), with: with}
	}
	return &redactor{secrets: collectorSecrets(), rules: []redaction{
		// These messages of net/http, the NATS server and the OTLP exporters end with bytes that a peer has sent.
		rule(`(?s)(malformed HTTP (?:response|status code|version)|malformed MIME header|bad Content-Length|`+
			`(?:unsupported|too many) transfer encodings?|multiple Content-Length headers|bad trailer key).+`, "$1 "+redacted),
		rule(`(?s)(\bproto=)'.*`, "$1"+redacted),
		rule(`(?s)(\(body: ).*`, "$1"+redacted+")"),
		// Of a URL, only the scheme and the host are kept.
		rule(`(\b[a-zA-Z][a-zA-Z0-9+]*://)[^\s/"]*@`, "$1"),
		rule(`(\b[a-zA-Z][a-zA-Z0-9+]*://[^\s/?#",]+)[/?#][^\s"]*[^\s":;,.)]`, "$1"),
		rule(`\b(Bearer|Basic) [\w.~+/=-]{8,}`, "$1 "+redacted),
		rule(`(?i)(password=)(?:'(?:[^'\\]|\\.)*'|[^\s&"]+)`, "$1"+redacted),
		rule(`\b(whsec_|whsk_|lh_)[\w+/=-]{20,}`, "$1"+redacted),
	}}
}

// collectorSecrets replaces the values of the headers that are sent to a collector, which may repeat them in an error.
func collectorSecrets() *strings.Replacer {
	var secrets []string
	for _, signal := range []string{"", "TRACES_", "METRICS_"} {
		for header := range strings.SplitSeq(os.Getenv("OTEL_EXPORTER_OTLP_"+signal+"HEADERS"), ",") {
			_, value, _ := strings.Cut(strings.TrimSpace(header), "=")
			decoded, _ := url.PathUnescape(value)
			secrets = append(secrets, value, decoded, decoded[strings.LastIndexByte(decoded, ' ')+1:])
		}
	}
	slices.SortFunc(secrets, func(a, b string) int { return len(b) - len(a) })
	var pairs []string
	for _, secret := range secrets {
		if len(secret) >= shortestSecret {
			pairs = append(pairs, secret, redacted)
		}
	}
	return strings.NewReplacer(pairs...)
}

func (r *redactor) text(text string) string {
	text = r.secrets.Replace(text)
	for _, rule := range r.rules {
		text = rule.pattern.ReplaceAllString(text, rule.with)
	}
	return text
}

// attribute is a slog.HandlerOptions.ReplaceAttr, which also gets the message.
func (r *redactor) attribute(_ []string, a slog.Attr) slog.Attr {
	if a.Value.Kind() == slog.KindString {
		return slog.String(a.Key, r.text(a.Value.String()))
	}
	if a.Value.Kind() != slog.KindAny {
		return a
	}
	switch value := a.Value.Any().(type) {
	case error, *url.URL:
		return slog.String(a.Key, r.text(fmt.Sprint(value)))
	case []string:
		texts := make([]string, len(value))
		for i, text := range value {
			texts[i] = r.text(text)
		}
		return slog.Any(a.Key, texts)
	default:
		return a
	}
}
