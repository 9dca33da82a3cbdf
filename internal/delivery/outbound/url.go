package outbound

import (
	"errors"
	"net/url"
	"strconv"
	"strings"
)

const maxURL = 2048

// ParseURL reads an absolute HTTP or HTTPS URL. Its errors do not repeat the text, which may contain a password or
// a token.
func ParseURL(text string) (*url.URL, error) {
	if len(text) > maxURL {
		return nil, errors.New("is longer than 2048 bytes")
	}
	parsed, err := url.Parse(text)
	if err != nil || strings.Contains(text, " ") {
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
	return parsed, nil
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
