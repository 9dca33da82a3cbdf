package globalwebhook

import (
	"cmp"
	"net"
	"net/url"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/contentfilter"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// Config is the service's settings.
type Config struct {
	URL     outbound.URL      `env:"WEBHOOK_URL"`
	Headers outbound.Headers  `env:"WEBHOOK_HEADERS"`
	Events  endpoint.Patterns `env:"WEBHOOK_EVENTS"`
	Format  format.Format     `env:"WEBHOOK_FORMAT, default=blnk"`
	// Start is read once, when the global webhook is first turned on.
	Start  settings.Word   `env:"WEBHOOK_START, default=first"`
	Secret settings.Secret `env:"SIGNING_SECRET"`
	// OwnSecrets replaces Secret, which the hooks use too. Spaces separate several secrets, each of which signs.
	OwnSecrets settings.Secret `env:"WEBHOOK_SECRET"`
	// Signing, if it is set, must agree with the first secret.
	Signing  settings.Word         `env:"WEBHOOK_SIGNING"`
	Filter   contentfilter.Setting `env:"WEBHOOK_FILTER"`
	Auth     AuthConfig
	Delivery delivery.Config
	// AlertEmails are mailed by the api service. This one needs no mail password, and takes MailFrom as the sign that mail is on.
	AlertEmails endpoint.Emails `env:"WEBHOOK_ALERT_EMAILS"`
	MailFrom    string          `env:"MAIL_FROM"`
	// SecretLost is not a setting. If it is not nil, it says why Secret is not the one that the receivers have, and
	// the service sends nothing.
	SecretLost error

	// BlnkDatabase, if set, narrows the default of Events. This service never connects to the database.
	BlnkDatabase source.Database `env:"BLNK_DATABASE_URL"`

	// HTTPAddr and PublicURL say where the API is. They are used only to refuse a URL that points back at the API.
	HTTPAddr  settings.Address `env:"HTTP_ADDR, default=127.0.0.1:8080"`
	PublicURL outbound.URL     `env:"PUBLIC_URL"`
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	if c.Start != "first" && c.Start != "new" {
		return settings.Invalid("WEBHOOK_START", "%.40q is neither first nor new", c.Start)
	}
	if len(c.AlertEmails) > 0 && c.MailFrom == "" {
		return settings.Invalid("WEBHOOK_ALERT_EMAILS", "needs LEDGERHOOK_SMTP_URL and LEDGERHOOK_MAIL_FROM, without which no mail is sent")
	}
	if err := c.Delivery.Validate(); err != nil || c.URL.Get() == nil {
		return err
	}
	if err := c.validateSigning(); err != nil {
		return err
	}
	if _, err := c.Auth.credentials(); err != nil {
		return err
	}
	if c.isOwnIngest(c.URL.Get()) {
		return settings.Invalid("WEBHOOK_URL", "is Ledgerhook's own ingest address, so events would go round for ever; "+
			"set LEDGERHOOK_WEBHOOK_URL to your receiver")
	}
	return nil
}

// Warnings implements settings.Warner.
func (c *Config) Warnings() []string {
	warnings := c.Delivery.Warnings()
	if c.URL.Get() == nil && (len(c.Events) > 0 || c.OwnSecrets != "" || c.Filter.Get() != nil || len(c.AlertEmails) > 0) {
		warnings = append(warnings, "the global webhook has settings but no LEDGERHOOK_WEBHOOK_URL, so it sends nothing")
	}
	return warnings
}

// isOwnIngest reports whether target is one of this installation's own ingest routes. It compares the text of the
// URL and resolves no names. A loop that gets past this check, through a proxy or another host name, is refused by
// the API.
func (c *Config) isOwnIngest(target *url.URL) bool {
	route := path.Clean("/" + target.Path)
	if !strings.HasSuffix(route, "/ingest/blnk") && !strings.HasSuffix(route, "/v1/events") {
		return false
	}
	host := strings.ToLower(target.Hostname())
	if public := c.PublicURL.Get(); public != nil && strings.EqualFold(public.Hostname(), host) &&
		portOf(public) == portOf(target) && strings.HasPrefix(route, path.Clean("/"+public.Path)) {
		return true
	}
	ownHost, ownPort := c.HTTPAddr.Split()
	return portOf(target) == strconv.Itoa(ownPort) && (strings.EqualFold(host, ownHost) || isThisMachine(host))
}

func portOf(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}

func isThisMachine(host string) bool {
	name, _ := os.Hostname()
	addresses, _ := net.InterfaceAddrs()
	ip := net.ParseIP(host)
	return settings.IsLoopback(host) || strings.EqualFold(host, name) || ip.IsUnspecified() ||
		slices.ContainsFunc(addresses, func(address net.Addr) bool {
			network, ok := address.(*net.IPNet)
			return ok && network.IP.Equal(ip)
		})
}
