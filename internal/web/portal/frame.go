package portal

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// maxOriginBytes keeps the header that lists the origins within the 4 KiB that proxies commonly allow for all headers.
const maxOriginBytes = 2 << 10

// Origins are the origins whose pages may show the portal in a frame.
type Origins []string

// EnvDecode reads origins that are separated by commas.
func (o *Origins) EnvDecode(text string) error {
	*o = nil
	for _, item := range splitList(text) {
		origin, err := parseOrigin(item)
		if err != nil {
			return err
		}
		*o = append(*o, origin)
	}
	if len(strings.Join(*o, " ")) > maxOriginBytes {
		return fmt.Errorf("is longer than %d bytes", maxOriginBytes)
	}
	return nil
}

// parseOrigin returns an origin as a Content-Security-Policy writes it.
func parseOrigin(text string) (string, error) {
	const example = "an origin such as https://app.example.com"
	if strings.Contains(text, "@") {
		return "", fmt.Errorf("must not contain a user or a password; write %s", example)
	}
	if strings.Contains(text, "*") {
		return "", fmt.Errorf("%.80q has a wildcard; list each origin that may embed the portal", text)
	}
	u, err := outbound.ParseURL(text)
	if err != nil {
		return "", fmt.Errorf("%.80q %s; write %s", text, err.Error(), example)
	}
	origin := strings.ToLower(strings.TrimSuffix(outbound.Origin(u), ":"))
	switch {
	case strings.Trim(strings.ToLower(u.Hostname()), "abcdefghijklmnopqrstuvwxyz0123456789-.") != "":
		return "", fmt.Errorf("%.80q has a host that a browser's policy cannot name; write %s", text, example)
	case (u.Path != "" && u.Path != "/") || u.RawQuery != "" || u.Fragment != "":
		return "", fmt.Errorf("%.80q has more than a scheme, a host and a port; write %.80s", text, origin)
	case !isSecure(u):
		return "", fmt.Errorf("%.80q must start with https://, unless its host is localhost", text)
	default:
		return origin, nil
	}
}

// isSecure reports whether browsers treat the URL as secure.
func isSecure(u *url.URL) bool { return u.Scheme == "https" || settings.IsLoopback(u.Hostname()) }

// isFramed reports whether the browser says that it is loading the page into a frame.
func (v *visit) isFramed() bool { return v.Header.Get("Sec-Fetch-Dest") == "iframe" }

// allowFraming lets the chosen origins embed the page that is about to be sent. The operator's pages and the form that
// takes the master key can never be embedded.
func (v *visit) allowFraming() {
	origins := v.portal.Config.EmbedOrigins
	if len(origins) == 0 || v.grant.Operator || v.URL.Path == "/sign-in" {
		return
	}
	v.w.Header().Set("Content-Security-Policy", strings.Replace(policy, "frame-ancestors 'none'", "frame-ancestors "+strings.Join(origins, " "), 1))
}
