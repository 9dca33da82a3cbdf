package outbound

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"golang.org/x/net/http/httpguts"
)

const (
	maxHeaders     = 32
	maxHeaderBytes = 8 << 10
)

// Headers are an endpoint's custom headers. Their values are secrets, and no
// error repeats one.
type Headers map[string]string

// EnvDecode reads a JSON object, or Name:value pairs that are separated by commas.
func (h *Headers) EnvDecode(text string) error {
	*h = Headers{}
	text = strings.TrimSpace(text)
	switch {
	case text == "":
	case text[0] == '{':
		if json.Unmarshal([]byte(text), (*map[string]string)(h)) != nil {
			return errors.New("is not a JSON object of strings with distinct names")
		}
	default:
		for i, pair := range strings.Split(text, ",") {
			name, value, ok := strings.Cut(pair, ":")
			if !ok {
				return fmt.Errorf(`part %d is not Name:value; for a value with a comma, use a JSON object such as {"Name":"a,b"}`, i+1)
			}
			name = strings.TrimSpace(name)
			if _, twice := (*h)[name]; twice {
				return fmt.Errorf("part %d repeats a name", i+1)
			}
			(*h)[name] = strings.TrimSpace(value)
		}
	}
	return h.Validate()
}

// Validate checks that the headers can be sent.
func (h Headers) Validate() error {
	if len(h) > maxHeaders {
		return fmt.Errorf("has more than %d headers", maxHeaders)
	}
	size, seen := 0, map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(h)) {
		canonical := http.CanonicalHeaderKey(name)
		switch {
		case !httpguts.ValidHeaderFieldName(name):
			return errors.New("has a name that is empty, or has a space or another character that HTTP forbids")
		case !httpguts.ValidHeaderFieldValue(h[name]):
			return fmt.Errorf("the value of %s has a line break or another control character", name)
		case seen[canonical]:
			return fmt.Errorf("has %s twice", canonical)
		}
		seen[canonical] = true
		size += len(name) + len(h[name])
	}
	if size > maxHeaderBytes {
		return errors.New("is larger than 8 KiB")
	}
	return nil
}

// Split returns the headers that may be sent, and the names of those that may not because Ledgerhook or HTTP
// itself sets them.
func (h Headers) Split() (allowed http.Header, reserved []string) {
	allowed = http.Header{}
	for _, name := range slices.Sorted(maps.Keys(h)) {
		lower := strings.ToLower(name)
		switch {
		case lower == "content-type" && strings.EqualFold(h[name], "application/json"):
			// Blnk's sample configuration sets this header. It equals the default, so it is dropped without a
			// complaint.
		case isReserved(lower):
			reserved = append(reserved, name)
		default:
			allowed.Set(name, h[name])
		}
	}
	return allowed, reserved
}

func isReserved(name string) bool {
	switch name {
	case "webhook-id", "webhook-timestamp", "webhook-signature", "svix-id", "svix-timestamp", "svix-signature",
		"x-blnk-timestamp", "x-blnk-signature", "x-webhook-timestamp", "x-webhook-signature", "x-hook-id", "x-hook-type",
		"traceparent", "tracestate",
		"content-type", "content-length", "content-encoding", "transfer-encoding", "host", "connection",
		"keep-alive", "upgrade", "te", "trailer", "expect", "proxy-authorization", "proxy-connection":
		return true
	default:
		return strings.HasPrefix(name, "x-ledgerhook-")
	}
}
