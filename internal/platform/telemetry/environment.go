package telemetry

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
)

// The signals, as the names of the variables have them.
const (
	traces  = "TRACES"
	metrics = "METRICS"
)

// The ways in which a signal can be exported.
const (
	overGRPC  = "grpc"
	overHTTP  = "http/protobuf"
	overJSON  = "http/json"
	toConsole = "console"
)

// A destination is one place to which a signal is pushed.
type destination struct {
	protocol string
	// url is empty if the exporter can read the endpoint from the environment, or is to use its default.
	url string
}

// An environment reads the OTEL_ variables. A platform often sets them for all of its programs at once, so a value
// that cannot be used is logged, and does not keep Ledgerhook from starting. The exception is an endpoint that is
// not an address, which no program could use.
type environment struct{ log *slog.Logger }

func (e environment) ignore(name, reason string) {
	e.log.Warn("a telemetry variable cannot be used as it is", "variable", name, "reason", reason)
}

// word returns a variable whose value is not case-sensitive.
func word(name string) string { return strings.ToLower(strings.TrimSpace(os.Getenv(name))) }

// words returns the distinct items of a variable that is a list of words.
func words(name string) (items []string) {
	for item := range strings.SplitSeq(word(name), ",") {
		item = strings.TrimSpace(item)
		if item != "" && !slices.Contains(items, item) {
			items = append(items, item)
		}
	}
	return items
}

// otlpVariable returns the name of the variable for a setting. The signal's own takes precedence over the common one.
func otlpVariable(signal, setting string) string {
	own := "OTEL_EXPORTER_OTLP_" + signal + "_" + setting
	if word(own) != "" {
		return own
	}
	return "OTEL_EXPORTER_OTLP_" + setting
}

// exporters returns the names of a signal's exporters. Unlike in other programs, OTLP is the default only if an
// endpoint is set.
func exporters(signal string) []string {
	names := words("OTEL_" + signal + "_EXPORTER")
	switch {
	case word("OTEL_SDK_DISABLED") == "true" || slices.Contains(names, "none"):
		return nil
	case len(names) == 0 && word(otlpVariable(signal, "ENDPOINT")) != "":
		return []string{"otlp"}
	default:
		return names
	}
}

// destinations returns where a signal is to be pushed.
func (e environment) destinations(signal string) (all []destination, err error) {
	for _, name := range exporters(signal) {
		switch {
		case name == "otlp":
			to, err := e.collector(signal)
			if err != nil {
				return nil, err
			}
			all = append(all, to)
		case name == "console" || name == "logging":
			all = append(all, destination{protocol: toConsole})
		case name == "prometheus" && signal == metrics: // they are pulled
		default:
			e.ignore("OTEL_"+signal+"_EXPORTER", name+" is left out; the exporters are otlp, console, none and, for metrics, prometheus")
		}
	}
	return all, nil
}

// collector returns the destination of OTLP. It validates the endpoint, because an exporter that cannot parse its
// endpoint falls back to localhost.
func (e environment) collector(signal string) (destination, error) {
	to, name := destination{protocol: e.protocol(signal)}, otlpVariable(signal, "ENDPOINT")
	endpoint := strings.TrimSpace(os.Getenv(name))
	parsed, err := url.Parse(endpoint)
	if endpoint == "" || (err == nil && (parsed.Host != "" || parsed.Scheme == "unix")) {
		return to, nil
	}
	// An endpoint such as collector:4317 has TLS unless a variable turns it off.
	scheme := "https://"
	if word(otlpVariable(signal, "INSECURE")) == "true" {
		scheme = "http://"
	}
	parsed, err = url.Parse(scheme + endpoint)
	if err != nil || parsed.Hostname() == "" || parsed.Port() == "" {
		return to, fmt.Errorf("%s: is neither a URL such as http://collector:4318 nor a host and port", name)
	}
	if to.protocol != overGRPC && !strings.Contains(name, signal) {
		parsed = parsed.JoinPath("v1", strings.ToLower(signal))
	}
	to.url = parsed.String()
	return to, nil
}

func (e environment) protocol(signal string) string {
	name := otlpVariable(signal, "PROTOCOL")
	protocol := cmp.Or(word(name), overHTTP)
	if protocol == overGRPC || protocol == overHTTP || (protocol == overJSON && signal == traces) {
		return protocol
	}
	e.ignore(name, strings.ToLower(signal)+" cannot be sent over "+protocol+", and go over "+overHTTP)
	return overHTTP
}

// prometheusAddress returns where to serve /metrics besides the health address, or "".
func prometheusAddress() string {
	host, port := word("OTEL_EXPORTER_PROMETHEUS_HOST"), word("OTEL_EXPORTER_PROMETHEUS_PORT")
	if host+port == "" || !slices.Contains(exporters(metrics), "prometheus") {
		return ""
	}
	return net.JoinHostPort(cmp.Or(host, "localhost"), cmp.Or(port, "9464"))
}

// reportUnsupported logs each standard variable that is set and has no effect.
func (e environment) reportUnsupported() {
	if len(words("OTEL_LOGS_EXPORTER")) > 0 && len(exporters("LOGS")) > 0 {
		e.ignore("OTEL_LOGS_EXPORTER", "logs go to standard error only")
	}
	const noFile = "a configuration file is not read; use the other OTEL_ variables"
	for _, unsupported := range []struct{ name, reason string }{
		{name: "OTEL_CONFIG_FILE", reason: noFile},
		{name: "OTEL_EXPERIMENTAL_CONFIG_FILE", reason: noFile},
		{name: "OTEL_LOG_LEVEL", reason: "LEDGERHOOK_LOG_LEVEL sets the level of all logs"},
	} {
		if word(unsupported.name) != "" {
			e.ignore(unsupported.name, unsupported.reason)
		}
	}
	if _, err := newPropagator(); err != nil {
		e.ignore(propagatorsVariable, err.Error()+"; the propagators are tracecontext, b3, b3multi, jaeger, xray, ottrace and none")
	}
}
