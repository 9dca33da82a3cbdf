package changes

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/url"
	"strings"
	"unicode"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	hidden, changed = "(hidden)", "(changed)"
	// maxValue bounds one value of an entry. A longer one is recorded by its start and its SHA-256.
	maxValue = 4 << 10
	// tokenLength is the length from which a part of a URL's path may be a token.
	tokenLength = 12
)

// A value is one setting. Only shown is ever stored in an entry. exact decides whether the setting has changed.
type value struct {
	shown jsontext.Value
	exact string
}

// Settings describe an object by the names of its settings. A setting that is empty is left out.
type Settings map[string]value

// Set adds a setting that is not secret.
func Set[T any](s Settings, name string, setting T) {
	text := encode(setting)
	switch string(text) {
	case "null", `""`, "[]", "{}":
	default:
		s[name] = value{shown: shorten(text), exact: string(text)}
	}
}

// SetSecret adds a setting of which the record says only that it is set, or has changed.
func (s Settings) SetSecret(name, secret string) { s.setShown(name, hidden, secret) }

// SetURL adds a URL without its user, password, query values, fragment, and the parts of its path that look like tokens.
func (s Settings) SetURL(name, address string) { s.setShown(name, redactURL(address), address) }

// SetOrigin adds a URL of which only the scheme and the host may be shown.
func (s Settings) SetOrigin(name, address string) {
	shown := hidden
	if u, err := url.Parse(address); err == nil && u.Host != "" {
		shown = outbound.Origin(u) + "/" + hidden
	}
	s.setShown(name, shown, address)
}

// SetHeaders adds the names of custom headers, and their values as secrets.
func (s Settings) SetHeaders(headers outbound.Headers) {
	// All headers are one setting, so that their number does not decide the size of an entry.
	names := map[string]string{}
	for name := range headers {
		names[name] = hidden
	}
	if len(headers) > 0 {
		s["headers"] = value{shown: shorten(encode(names)), exact: string(encode(map[string]string(headers)))}
	}
}

// SetAuth adds the TLS and OAuth2 settings. tls describes the certificates in auth, and may be nil.
func (s Settings) SetAuth(auth outbound.Auth, tls *client.TLSInfo) {
	Set(s, "tls", tls)
	s.SetSecret("tls.key", auth.TLS.Key)
	if auth.TLS.CA != "" {
		Set(s, "tls.ca_sha256", fmt.Sprintf("%x", sha256.Sum256([]byte(auth.TLS.CA))))
	}
	s.SetURL("oauth2.token_url", auth.OAuth2.TokenURL)
	Set(s, "oauth2.client_id", auth.OAuth2.ClientID)
	s.SetSecret("oauth2.client_secret", auth.OAuth2.ClientSecret)
	Set(s, "oauth2.scopes", auth.OAuth2.Scopes)
	Set(s, "oauth2.audience", auth.OAuth2.Audience)
}

func (s Settings) setShown(name, shown, exact string) {
	delete(s, name)
	if exact != "" {
		s[name] = value{shown: shorten(encode(shown)), exact: exact}
	}
}

// setMembers adds each member of a struct's JSON form, except the named ones. So a field that is added to the struct
// later is recorded too.
func setMembers[T any](s Settings, settings T, except ...string) {
	members := membersOf(settings)
	for _, name := range except {
		delete(members, name)
	}
	for name, text := range members {
		Set(s, name, text)
	}
}

// membersOf returns nil unless the JSON form of v is an object.
func membersOf[T any](v T) (members map[string]jsontext.Value) {
	if json.Unmarshal(encode(v), &members, rawjson.Lenient) != nil {
		return nil
	}
	return members
}

func encode[T any](v T) jsontext.Value {
	text, err := json.Marshal(v, rawjson.Lenient, json.Deterministic(true))
	if err != nil {
		return jsontext.Value(`"(unreadable)"`)
	}
	return text
}

func shorten(text jsontext.Value) jsontext.Value {
	if len(text) <= maxValue {
		return text
	}
	start := strings.ToValidUTF8(string(text[:maxValue/4]), "")
	return encode(fmt.Sprintf("%s… (%d bytes, SHA-256 %x)", start, len(text), sha256.Sum256(text)))
}

// compare returns the settings that differ, with null for one that only the other side has. before is nil for an
// object that did not exist, and after for one that no longer does.
func compare(before, after Settings) (was, now client.ChangeValues) {
	was, now = client.ChangeValues{}, client.ChangeValues{}
	for name, v := range before {
		next, stays := after[name]
		if stays && next.exact == v.exact {
			continue
		}
		was[name] = []byte(v.shown)
		if !stays && after != nil {
			now[name] = []byte("null")
		}
	}
	for name, v := range after {
		earlier, existed := before[name]
		switch {
		case existed && earlier.exact == v.exact:
		case existed && bytes.Equal(earlier.shown, v.shown):
			now[name] = bytes.ReplaceAll(v.shown, []byte(hidden), []byte(changed))
		case existed || before == nil:
			now[name] = []byte(v.shown)
		default:
			was[name], now[name] = []byte("null"), []byte(v.shown)
		}
	}
	return was, now
}

func redactURL(address string) string {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" {
		return hidden
	}
	shown := u.Scheme + "://"
	if u.User != nil {
		shown += hidden + "@"
	}
	segments := strings.Split(u.EscapedPath(), "/")
	for i, segment := range segments {
		if mayBeToken(segment) {
			segments[i] = hidden
		}
	}
	shown += u.Host + strings.Join(segments, "/")
	if u.RawQuery != "" {
		parameters := strings.Split(u.RawQuery, "&")
		for i, parameter := range parameters {
			parameters[i] = hidden
			if name, rest, _ := strings.Cut(parameter, "="); strings.Trim(rest, "=") != "" && !mayBeToken(name) {
				parameters[i] = name + "=" + hidden
			}
		}
		shown += "?" + strings.Join(parameters, "&")
	}
	if u.Fragment != "" {
		shown += "#" + hidden
	}
	return shown
}

// mayBeToken reports whether a part of a URL is long, and is anything but a few words in lower case.
func mayBeToken(part string) bool {
	const longestWord = 16
	words := strings.FieldsFunc(part, func(r rune) bool { return r == '-' || r == '_' || r == '.' })
	for _, word := range words {
		isVersion := len(word) <= 3 && word[0] == 'v'
		hasOtherCharacters := strings.ContainsFunc(word, func(r rune) bool { return !unicode.IsLower(r) })
		if len(word) >= longestWord || (len(part) >= tokenLength && hasOtherCharacters && !isVersion) {
			return true
		}
	}
	return strings.ContainsAny(part, "=;")
}
