package outbound

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/idna"
)

const maxURL = 2048

// ParseURL reads an absolute HTTP or HTTPS URL. Its errors do not repeat the text, which may contain a password or
// a token. The result is in ASCII, as it must be sent.
func ParseURL(text string) (*url.URL, error) {
	if len(text) > maxURL {
		return nil, errors.New("is longer than 2048 bytes")
	}
	parsed, err := url.Parse(text)
	if strings.Contains(text, " ") {
		return nil, errors.New("is not a well-formed URL; remove its spaces, or write each as %20")
	}
	if err != nil {
		return nil, errors.New("is not a well-formed URL")
	}
	if parsed.Scheme != "http" && parsed.Scheme != "https" {
		return nil, errors.New("must start with https:// or http://")
	}
	if parsed.Hostname() == "" {
		return nil, errors.New("has no host")
	}
	if port := parsed.Port(); port != "" {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return nil, errors.New("has a port that is not between 1 and 65535")
		}
	}
	toASCII(parsed)
	return parsed, nil
}

// toASCII gives an international host name its xn-- form, and percent-encodes the path and the query.
func toASCII(u *url.URL) {
	outside := func(r rune) bool { return r > '~' }
	if host := u.Hostname(); strings.ContainsFunc(host, outside) {
		ascii, err := idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.BidiRule()).ToASCII(host)
		if err == nil && ascii != "" && strings.Trim(ascii, "abcdefghijklmnopqrstuvwxyz0123456789-_.") == "" {
			u.Host = ascii + strings.TrimPrefix(u.Host, host)
		}
	}
	// net/url ignores a RawPath that has any of these characters, and would then send a %2F in it as a slash.
	u.RawPath = escape(u.RawPath, "\"<>\\^`{|}")
	u.RawQuery = escape(u.RawQuery, "")
}

// escape percent-encodes the bytes that are not ASCII, and those in also.
func escape(text, also string) string {
	var escaped []byte
	for _, b := range []byte(text) {
		if b > '~' || strings.IndexByte(also, b) >= 0 {
			escaped = fmt.Appendf(escaped, "%%%02X", b)
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}

// A URL is an optional setting that contains an HTTP or HTTPS URL.
type URL struct{ parsed *url.URL }

// EnvDecode implements envconfig.Decoder.
func (u *URL) EnvDecode(text string) (err error) {
	if text != "" {
		u.parsed, err = ParseURL(text)
	}
	return err
}

// Get returns the URL, or nil if it is not set.
func (u URL) Get() *url.URL { return u.parsed }

// Origin is the part of a URL that is safe to log: its scheme, host and port.
func Origin(u *url.URL) string { return u.Scheme + "://" + u.Host }
