// Package settings fills each service's configuration from the environment.
//
// A setting X comes from LEDGERHOOK_X or LEDGERHOOK_X_FILE, else from Blnk's
// variable for it, else from blnk.json, else from its default. An empty variable
// counts as unset. An error names where the value came from, and never repeats a secret.
package settings

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/sethvargo/go-envconfig"

	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
)

// Prefix starts the name of every variable of ours.
const Prefix = "LEDGERHOOK_"

const maxFile = 1 << 20

// A Validator is a configuration with rules that no single field can check. Load calls Validate once all the
// fields are filled.
type Validator interface{ Validate() error }

// A Source looks settings up. It is not safe for concurrent use.
type Source struct {
	env      map[string]string
	blnk     map[string]value
	fallback func(key string) (text, origin string, err error)

	origins  map[string]string // of every key that was asked for
	latest   string
	warnings []string
	failure  error
}

type value struct{ text, origin string }

// NewSource reads an environment as os.Environ gives it, and the blnk.json that it names.
func NewSource(environ []string) (*Source, error) {
	s := &Source{env: map[string]string{}, origins: map[string]string{"CONFIG": Prefix + "CONFIG"}}
	for _, variable := range environ {
		if name, text, _ := strings.Cut(variable, "="); text != "" {
			s.env[name] = text
		}
	}
	if s.env[Prefix+"CONFIG_FILE"] != "" {
		return nil, fmt.Errorf("%sCONFIG_FILE is not read; give the path of the blnk.json as %[1]sCONFIG", Prefix)
	}
	if path := s.env[Prefix+"CONFIG"]; path != "" {
		var err error
		if s.blnk, err = readBlnkFile(path); err != nil {
			return nil, fmt.Errorf("%sCONFIG: %s: %w", Prefix, path, err)
		}
	}
	return s, nil
}

// SetFallback adds a last place to look for a setting, before its default applies. fallback must return an empty
// text for a key that it does not have.
func (s *Source) SetFallback(fallback func(key string) (text, origin string, err error)) {
	s.fallback = fallback
}

// Load fills a struct whose fields have envconfig tags, and validates it.
func (s *Source) Load(ctx context.Context, config any) error {
	s.failure = nil
	err := envconfig.ProcessWith(ctx, &envconfig.Config{Target: config, Lookuper: s})
	if s.failure != nil {
		return s.failure
	}
	if err != nil {
		// envconfig wraps the cause in the names of Go fields, which mean nothing to an operator.
		for errors.Unwrap(err) != nil {
			err = errors.Unwrap(err)
		}
		return fmt.Errorf("%s: %w", s.origins[s.latest], err)
	}
	if validator, ok := config.(Validator); ok {
		err = validator.Validate()
	}
	if invalid, ok := errors.AsType[*invalidError](err); ok {
		return fmt.Errorf("%s: %s", s.origins[invalid.key], invalid.problem)
	}
	if err == nil {
		s.collectWarnings(config)
	}
	return err
}

// Lookup implements envconfig.Lookuper.
func (s *Source) Lookup(key string) (string, bool) {
	if key == "" {
		return "", false
	}
	found, err := s.find(key)
	if err != nil && s.failure == nil {
		s.failure = err
	}
	if found.text == "" {
		found.origin = Prefix + key
	}
	s.latest, s.origins[key] = key, found.origin
	return found.text, found.text != ""
}

// Origin says where a setting that was loaded came from.
func (s *Source) Origin(key string) string { return s.origins[key] }

func (s *Source) find(key string) (value, error) {
	name := Prefix + key
	text, path := s.env[name], s.env[name+"_FILE"]
	switch {
	case text != "" && path != "":
		return value{}, fmt.Errorf("%s and %[1]s_FILE are both set; keep one", name)
	case text != "":
		return value{text: text, origin: name}, nil
	case path != "":
		text, err := ReadValue(path)
		if err != nil {
			return value{}, fmt.Errorf("%s_FILE: %w", name, err)
		}
		return value{text: text, origin: name + "_FILE"}, nil
	}
	if name := blnkVariable(key); s.env[name] != "" {
		return value{text: s.env[name], origin: name}, nil
	}
	if found := s.blnk[key]; found.text != "" || s.fallback == nil {
		return found, nil
	}
	text, origin, err := s.fallback(key)
	return value{text: text, origin: origin}, err
}

// ReadValue returns the text of a file that contains one setting, without the
// white space around it.
func ReadValue(path string) (string, error) {
	text, err := textfile.ReadFile(path, maxFile)
	if err != nil {
		return "", err
	}
	if trimmed := strings.TrimSpace(string(text)); trimmed != "" {
		return trimmed, nil
	}
	return "", fmt.Errorf("%s is empty", path)
}

type invalidError struct{ key, problem string }

func (e *invalidError) Error() string { return Prefix + e.key + ": " + e.problem }

// Invalid returns the error with which a Validator reports that the setting key is invalid.
func Invalid(key, format string, args ...any) error {
	return &invalidError{key: key, problem: fmt.Sprintf(format, args...)}
}
