package event

import (
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
)

// The punctuation that RFC 3986 allows in each part of a URI.
const (
	hostMarks  = "-._~!$&'()*+,;="
	userMarks  = hostMarks + ":"
	pathMarks  = userMarks + "@/"
	queryMarks = pathMarks + "?"
)

// uriParts splits any text into a scheme, user, host, port, path, query and fragment, each with its delimiter.
var uriParts = regexp.MustCompile(
	`^(?s)([a-zA-Z][a-zA-Z0-9+.-]*:)?(?:(//)([^/?#]*@)?(\[[^/?#]*\]|[^/?#:]*)(:[^/?#]*)?)?([^?#]*)(\?[^#]*)?(#.*)?$`)

// isURIRef reports whether s is accepted as a URI reference. That is more than RFC 3986 allows: a space, a letter
// outside ASCII or a bare percent sign is encoded when the event is sent.
func isURIRef(s string) bool {
	if isPlainPath(s) {
		return true
	}
	_, err := url.Parse(s)
	if err != nil && strings.Contains(s, "%") {
		_, err = url.Parse(strings.ReplaceAll(s, "%", "_"))
	}
	return err == nil
}

// isPlainPath recognizes what a source usually is, without a parser.
func isPlainPath(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r != '/' && r != '.' && outsideWord(r) })
}

// conformingURIRef percent-encodes what RFC 3986 does not allow in s, which is not empty. A valid reference is
// returned unchanged, unless Go's net/url cannot read it.
func conformingURIRef(s string) string {
	if isPlainPath(s) && s != "//" {
		return s
	}
	parts := uriParts.FindStringSubmatch(s)
	scheme, slashes, user, host, port, path, query, fragment := parts[1], parts[2], parts[3], parts[4], parts[5], parts[6], parts[7], parts[8]
	if user != "" {
		user = escapeURI(strings.TrimSuffix(user, "@"), userMarks) + "@"
	}
	if !isIPv6Literal(host) {
		host = escapeURI(host, hostMarks)
	}
	if fragment != "" {
		fragment = "#" + escapeURI(fragment[1:], queryMarks)
	}
	text := scheme + slashes + user + host + port + escapeURI(path, pathMarks) + escapeURI(query, queryMarks) + fragment
	parsed, err := url.Parse(text)
	if err != nil || parsed.String() == "" || strings.Trim(strings.TrimPrefix(port, ":"), "0123456789") != "" {
		return escapeURI(s, hostMarks) // one segment of a path is always valid
	}
	return text
}

// isAbsoluteURI reports whether a conforming reference has a scheme, and something after it.
func isAbsoluteURI(s string) bool {
	parts := uriParts.FindStringSubmatch(s)
	return parts[1] != "" && (parts[2] != "" || parts[6] != "")
}

func isIPv6Literal(host string) bool {
	inner, bracketed := strings.CutPrefix(host, "[")
	address, err := netip.ParseAddr(strings.TrimSuffix(inner, "]"))
	return bracketed && strings.HasSuffix(host, "]") && err == nil && address.Is6() && address.Zone() == ""
}

// escapeURI percent-encodes every byte but letters, digits, the marks, and what is percent-encoded already.
func escapeURI(s, marks string) string {
	text := make([]byte, 0, len(s))
	for i := range len(s) {
		encoded := s[i] == '%' && i+2 < len(s) && strings.Trim(s[i+1:i+3], "0123456789abcdefABCDEF") == ""
		if encoded || !outsideWord(rune(s[i])) || strings.IndexByte(marks, s[i]) >= 0 {
			text = append(text, s[i])
		} else {
			text = fmt.Appendf(text, "%%%02X", s[i])
		}
	}
	return string(text)
}
