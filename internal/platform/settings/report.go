package settings

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

const (
	// Hidden is shown in place of a secret.
	Hidden = "(hidden)"
	// FromDefault is the origin of a setting that is not set.
	FromDefault = "default"

	// maxShown is the most bytes of a value that are shown.
	maxShown = 2048
)

// An Entry is a setting in a form that is safe to show.
type Entry struct {
	// Name has the Prefix. Value is empty if the setting is not set and has no fixed default.
	Name, Value, From string
}

// Report describes the settings that the config structs read, sorted by name. It shows no secret, and of a URL only
// the scheme, host and port, because the rest may have a password or a token.
func (s *Source) Report(configs ...any) []Entry {
	fields := map[string]declared{"CONFIG": {}}
	for _, config := range configs {
		declare(fields, reflect.TypeOf(config))
	}
	var entries []Entry
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		found, err := s.find(key)
		entry := Entry{Name: Prefix + key, Value: fields[key].fallback, From: FromDefault}
		if err != nil {
			entry.Value, entry.From = "(unreadable)", Prefix+key+"_FILE"
		} else if found.text != "" {
			entry.Value, entry.From = conceal(key, found.text, fields[key].isSecret), found.origin
		}
		entries = append(entries, entry)
	}
	return entries
}

// declared is what the config structs say about a setting.
type declared struct {
	fallback string
	isSecret bool
}

func declare(fields map[string]declared, t reflect.Type) {
	for field := range t.Fields() {
		key, options, _ := strings.Cut(field.Tag.Get("env"), ",")
		if key == "" && field.Type.Kind() == reflect.Struct {
			declare(fields, field.Type)
		} else if key != "" {
			_, fallback, _ := strings.Cut(options, "default=")
			fields[key] = declared{fallback: cmp.Or(fields[key].fallback, fallback), isSecret: fields[key].isSecret || field.Type == reflect.TypeFor[Secret]()}
		}
	}
}

var (
	// secretName matches the settings that may hold a secret although their type is not Secret.
	secretName = regexp.MustCompile(`SECRET|PASSWORD|HEADERS|CREDS|(KEYS?|TOKEN)$`)
	urlName    = regexp.MustCompile(`(URL|PROXY)$`)
)

func conceal(key, text string, isSecret bool) string {
	switch {
	case urlName.MatchString(key):
		return concealURLs(text)
	case isSecret || secretName.MatchString(key) || strings.Contains(text, "-----BEGIN"): // PEM text may include a private key
		return Hidden
	case len(text) > maxShown:
		return fmt.Sprintf("(%d bytes)", len(text))
	default:
		return text
	}
}

// concealURLs takes URLs with commas between them. It hides the whole text unless it is sure where each host is.
func concealURLs(text string) string {
	var shown []string
	for part := range strings.SplitSeq(text, ",") {
		u, err := url.Parse(strings.TrimSpace(part))
		if err != nil || u.Scheme == "" || u.Host == "" || len(text) > maxShown || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return Hidden
		}
		origin := u.Scheme + "://"
		if u.User != nil {
			origin += Hidden + "@"
		}
		origin += u.Host
		if strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" {
			origin += "/" + Hidden
		}
		shown = append(shown, origin)
	}
	return strings.Join(shown, ",")
}
