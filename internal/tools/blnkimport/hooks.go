package blnkimport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
)

// A blnkHook is a hook as Blnk lists it. Blnk does not validate an update, so any field may be wrong.
type blnkHook struct {
	ID         string    `json:"id"`
	Name       string    `json:"name"`
	URL        string    `json:"url"`
	Type       string    `json:"type"`
	Active     bool      `json:"active"`
	Timeout    int       `json:"timeout"`
	RetryCount int       `json:"retry_count"`
	Created    time.Time `json:"created_at"`
}

// hooks returns Blnk's hooks, oldest first. It asks for each type, because
// Blnk up to v0.15.2 leaves both types out of a list that names none.
func (b *Blnk) hooks(ctx context.Context) ([]blnkHook, error) {
	var hooks []blnkHook
	seen := map[string]bool{}
	for _, hookType := range []string{hook.Pre, hook.Post} {
		var listed []blnkHook
		if err := b.get(ctx, "/hooks?type="+hookType, &listed); err != nil {
			return nil, err
		}
		// A hook that was registered again under its id with the other type is in both lists.
		for _, h := range listed {
			if !seen[h.ID] {
				seen[h.ID] = true
				hooks = append(hooks, h)
			}
		}
	}
	slices.SortFunc(hooks, func(x, y blnkHook) int { return cmp.Or(x.Created.Compare(y.Created), cmp.Compare(x.ID, y.ID)) })
	return hooks, nil
}

func (i *Import) importHooks(ctx context.Context) error {
	hooks, err := i.From.hooks(ctx)
	if mustStop(err) {
		return err
	}
	if err != nil {
		i.report.Errors = append(i.report.Errors, explainHookList(err))
		return nil
	}
	i.report.Hooks = []Item{}
	forwardsPre := slices.ContainsFunc(hooks, func(h blnkHook) bool { return h.Active && h.Type == hook.Pre && h.callsIngest() })
	for _, h := range hooks {
		item := Item{ID: h.ID, Summary: h.summary()}
		if h.callsIngest() {
			item.Outcome, item.Reason = Skipped, "it points at /ingest/blnk, so in Ledgerhook it would loop; keep it in Blnk"
			i.report.Hooks = append(i.report.Hooks, item)
			continue
		}
		var request *hook.ImportRequest
		request, item.Warnings = h.convert()
		request.Options = i.options(count(i.report.Hooks, imported.Created))
		if h.Active && h.Type == hook.Pre && !forwardsPre {
			item.Warnings = append(item.Warnings, "Blnk's webhooks do not include transaction.queued; "+
				"for this hook to get it, register Ledgerhook's /ingest/blnk as a PRE_TRANSACTION hook in Blnk")
		}
		if err := i.store(ctx, "hooks", &item, request); err != nil {
			return err
		}
		i.report.Hooks = append(i.report.Hooks, item)
	}
	return nil
}

func explainHookList(err error) string {
	text := "cannot list Blnk's hooks: " + err.Error()
	refused, ok := errors.AsType[*refusal](err)
	switch {
	case ok && refused.status == http.StatusForbidden:
		return text + ". Since v0.14.3, Blnk shows hooks only if server.secure is true and the key is its server.secret_key; " +
			"set LEDGERHOOK_BLNK_SECRET to that key, or pass --only monitors if you have no hooks"
	case ok && refused.status == http.StatusNotFound:
		return text + ". Check --from, or pass --only monitors if Blnk is older than v0.8.4 and so has no hooks"
	default:
		return text
	}
}

func (h *blnkHook) callsIngest() bool {
	parsed, err := outbound.ParseURL(h.URL)
	return err == nil && strings.HasSuffix(path.Clean("/"+parsed.Path), "/ingest/blnk")
}

// summary has only the URL's origin, because its other parts may hold a password or a token.
func (h *blnkHook) summary() string {
	text := fmt.Sprintf("%.40s", h.Type)
	if h.Name != "" {
		text += fmt.Sprintf(" %.60q", h.Name)
	}
	if parsed, err := outbound.ParseURL(h.URL); err == nil {
		text += " to " + outbound.Origin(parsed)
	}
	if !h.Active {
		text += " (inactive)"
	}
	return text
}

// convert fits the hook to Ledgerhook's limits, with a warning for each value that it changes.
func (h *blnkHook) convert() (request *hook.ImportRequest, warnings []string) {
	request = &hook.ImportRequest{
		Name: h.Name, URL: h.URL, Type: h.Type, Active: h.Active,
		Timeout: min(h.Timeout, hook.MaxTimeout), RetryCount: min(max(h.RetryCount, 0), hook.MaxRetries),
	}
	if h.Timeout <= 0 {
		request.Timeout = hook.DefaultTimeout
		warnings = append(warnings, fmt.Sprintf("timeout is %d in Blnk, where every request therefore fails; Ledgerhook uses %d seconds", h.Timeout, request.Timeout))
	} else if request.Timeout != h.Timeout {
		warnings = append(warnings, fmt.Sprintf("timeout is %d seconds in Blnk; Ledgerhook uses its maximum of %d", h.Timeout, request.Timeout))
	}
	if request.RetryCount != h.RetryCount {
		warnings = append(warnings, fmt.Sprintf("retry_count is %d in Blnk; Ledgerhook allows 0 to %d, and uses %d", h.RetryCount, hook.MaxRetries, request.RetryCount))
	}
	return request, warnings
}
