package settings

import (
	"errors"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
)

// blnkVariable returns Blnk's name for a setting, or "".
func blnkVariable(key string) string {
	switch key {
	case "WEBHOOK_URL", "WEBHOOK_HEADERS":
		return "BLNK_" + key
	case "API_KEY", "SIGNING_SECRET":
		return "BLNK_SERVER_SECRET_KEY"
	default:
		return ""
	}
}

// BlnkKey returns the API key in Blnk's own settings, and where it came from. Both are empty if there is none.
// Unlike loading API_KEY or SIGNING_SECRET, which only fall back to Blnk's key, BlnkKey never returns a key of
// Ledgerhook's.
func (s *Source) BlnkKey() (key Secret, origin string) {
	name := blnkVariable("API_KEY")
	if s.env[name] != "" {
		return Secret(s.env[name]), name
	}
	found := s.blnk["API_KEY"]
	if found.text == "" {
		return "", ""
	}
	return Secret(found.text), found.origin
}

type blnkFile struct {
	Server struct {
		SecretKey string `json:"secret_key"`
	} `json:"server"`
	Notification struct {
		Webhook struct {
			URL     string            `json:"url"`
			Headers map[string]string `json:"headers"`
		} `json:"webhook"`
	} `json:"notification"`
}

// readBlnkFile returns the settings in a blnk.json, keyed by Ledgerhook's names for them.
func readBlnkFile(path string) (map[string]value, error) {
	text, err := textfile.ReadFile(path, maxFile)
	if err != nil {
		return nil, err
	}
	var file blnkFile
	// Blnk matches names in any case, and lets the last of two win.
	if err := json.Unmarshal(text, &file, json.MatchCaseInsensitiveNames(true), jsontext.AllowDuplicateNames(true)); err != nil {
		return nil, describeJSON(text, err)
	}
	secret := value{text: file.Server.SecretKey, origin: "server.secret_key in " + path}
	values := map[string]value{
		"API_KEY":        secret,
		"SIGNING_SECRET": secret,
		"WEBHOOK_URL":    {text: strings.TrimSpace(file.Notification.Webhook.URL), origin: "notification.webhook.url in " + path},
	}
	if headers := file.Notification.Webhook.Headers; len(headers) > 0 {
		encoded, err := json.Marshal(headers)
		if err != nil {
			return nil, fmt.Errorf("notification.webhook.headers: %w", err)
		}
		values["WEBHOOK_HEADERS"] = value{text: string(encoded), origin: "notification.webhook.headers in " + path}
	}
	return values, nil
}

// describeJSON returns an error that says where in text the JSON error err is. It replaces the JSON library's own
// message, which may quote a secret.
func describeJSON(text []byte, err error) error {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return fmt.Errorf("line %d: this is not valid JSON; look for a missing or extra comma, quote or bracket, or a comment",
			textfile.Line(text, int(syntax.ByteOffset)))
	}
	if semantic, ok := errors.AsType[*json.SemanticError](err); ok && semantic.JSONPointer != "" {
		field := strings.ReplaceAll(strings.TrimPrefix(string(semantic.JSONPointer), "/"), "/", ".")
		return fmt.Errorf("line %d: %s has the wrong type of value", textfile.Line(text, int(semantic.ByteOffset)), field)
	}
	return errors.New("it is not a JSON object")
}
