package alerts

import (
	"crypto/sha256"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/wneessen/go-mail"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

const (
	// maxReason and maxDescription are in characters.
	maxReason, maxDescription = 500, 100
	timeLayout                = "2006-01-02 15:04:05 UTC"
)

// anyURL matches a URL. Its groups are the scheme and the host, without a user or password.
var anyURL = regexp.MustCompile(`([A-Za-z][A-Za-z0-9+.-]*://)(?:[^\s/?#"]*@)?([^\s/?#"]*)[^\s"]*`)

// compose returns the mail for an alert. It is plain text, and its headers have no text that a tenant has chosen
// except the recipient.
func compose(from string, e *endpoint.Endpoint, a *alert) (*mail.Msg, error) {
	msg := mail.NewMsg(mail.WithNoDefaultUserAgent())
	if err := msg.From(from); err != nil {
		return nil, fmt.Errorf("set the sender: %w", err)
	}
	if err := msg.To(a.To); err != nil {
		return nil, fmt.Errorf("set the recipient: %w", err)
	}
	latest, sender := a.latest(), msg.GetFrom()[0].Address
	// A mail that a crash causes to be sent again has the same id, by which mailboxes drop it.
	id := sha256.Sum256([]byte(latest.ID + " " + a.To))
	msg.SetMessageIDWithValue(fmt.Sprintf("%x%s", id[:16], sender[strings.LastIndexByte(sender, '@'):]))
	msg.SetGenHeader("Auto-Submitted", "auto-generated")
	msg.Subject(headline(e, latest.State))
	msg.SetBodyString(mail.TypeTextPlain, body(e, a))
	return msg, nil
}

func headline(e *endpoint.Endpoint, state endpoint.State) string {
	who := "Webhook endpoint " + e.ID
	if e.Kind == endpoint.Global {
		who = "The global webhook"
	}
	if state == endpoint.Recovered {
		return who + " has recovered"
	}
	return who + " is " + string(state)
}

func body(e *endpoint.Endpoint, a *alert) string {
	var text strings.Builder
	latest := a.latest()
	fmt.Fprintf(&text, "%s.\n\n", headline(e, latest.State))
	row := func(name, value string) {
		if value != "" {
			fmt.Fprintf(&text, "%-12s %s\n", name+":", value)
		}
	}
	address, description := e.Describe()
	if parsed, err := url.Parse(address); err == nil {
		row("Host", oneLine(parsed.Host, maxReason)) // the rest of a URL may be a token
	}
	row("Tenant", e.Tenant)
	row("Description", safeText(description, maxDescription))
	row("Time", latest.Time.UTC().Format(timeLayout))
	row("Reason", latest.Reason)
	fmt.Fprintf(&text, "\n%s\n", advice(e, latest.State))

	if earlier := a.Changes[:len(a.Changes)-1]; len(earlier) > 0 {
		text.WriteString("\nThese earlier changes had no mail of their own:\n\n")
		for _, c := range slices.Backward(earlier) {
			fmt.Fprintf(&text, "  %s\n", strings.TrimSpace(fmt.Sprintf("%s  %s  %s", c.Time.UTC().Format(timeLayout), c.State, c.Reason)))
		}
		if a.Omitted > 0 {
			fmt.Fprintf(&text, "  and %d before those\n", a.Omitted)
		}
	}
	setting := "the endpoint's alert_emails"
	if e.Kind == endpoint.Global {
		setting = "LEDGERHOOK_WEBHOOK_ALERT_EMAILS"
	}
	fmt.Fprintf(&text, "\nYou get this mail because your address is in %s.\n", setting)
	return text.String()
}

// advice says what to do. A tenant has the portal and the API, and the global webhook's owner has the command line.
func advice(e *endpoint.Endpoint, state endpoint.State) string {
	isGlobal := e.Kind == endpoint.Global
	switch {
	case state == endpoint.Disabled:
		return "Nothing is being sent. Events are held for as long as the log keeps them.\n" +
			"Fix the receiver or change the URL. Then resume the endpoint in the portal,\n" +
			"or send this request, and the held events are sent:\n\n" +
			fmt.Sprintf("  PATCH /v1/instances/%s/webhook-endpoints/%s\n  {\"active\":true}", e.Tenant, e.ID)
	case state == endpoint.Failing && isGlobal:
		return "Events are retried until they run out of attempts. Check that the receiver\n" +
			"is up and responds with a 2xx status. This command shows the backlog:\n\n  ledgerhook status --endpoint " + e.ID
	case state == endpoint.Failing:
		return "Events are retried until they run out of attempts, and the endpoint is\n" +
			"turned off if the failures go on. Check that the receiver is up and responds\n" +
			"with a 2xx status. The portal shows each response, as does this request:\n\n  GET /v1/attempts?endpoint=" + e.ID
	case isGlobal:
		return "It accepts events again, and those that are waiting will follow. This command\n" +
			"lists any that ran out of attempts meanwhile:\n\n  ledgerhook failed list --endpoint " + e.ID
	default:
		return "It accepts events again, and those that are waiting will follow. If any ran\n" +
			"out of attempts meanwhile, retry them in the portal, or send this request:\n\n" +
			fmt.Sprintf("  POST /v1/deliveries/retry\n  {\"endpoint_id\":%q}", e.ID)
	}
}

// safeText prepares text from a tenant or a receiver. It cuts each URL down to its origin, since the rest may be a token.
func safeText(text string, limit int) string {
	return oneLine(anyURL.ReplaceAllString(text, "$1$2"), limit)
}

// oneLine replaces line breaks and invisible characters by spaces, and shortens the text to limit characters.
func oneLine(text string, limit int) string {
	runes := []rune(strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || !unicode.IsGraphic(r) }), " "))
	if len(runes) > limit {
		return string(runes[:limit]) + "..."
	}
	return string(runes)
}

// A change is one notice about an endpoint.
type change struct {
	// ID is the notice's event id.
	ID     string         `json:"id"`
	State  endpoint.State `json:"state"`
	Reason string         `json:"reason,omitzero"`
	Time   time.Time      `json:"time"`
}
