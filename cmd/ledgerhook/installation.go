package main

import (
	"cmp"
	"fmt"
	"io"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// Some commands call the API at LEDGERHOOK_URL, and others use NATS or the data folder. This file warns when the
// settings of the two seem to name different installations. It never refuses, since a tunnel or a proxy looks the same.

const defaultAPIPort = 8080

// A target is what the environment says about where the installation is. Fields that are not set are empty.
type target struct {
	source *settings.Source
	// api is nil if LEDGERHOOK_URL is not set, or is not a URL.
	api           *url.URL
	nats, dataDir string
	// servePort is the API's port if serve ran with this environment.
	servePort int
	serveHost string
}

// readTarget ignores what it cannot read, which the commands report when they load their settings.
func readTarget(environ []string) target {
	source, err := settings.NewSource(environ)
	if err != nil {
		source, _ = settings.NewSource(nil) // an empty environment has no mistakes
	}
	get := func(key string) string {
		text, _ := source.Lookup(key)
		return strings.TrimSpace(text)
	}
	t := target{source: source, nats: get("NATS_URL"), dataDir: cmp.Or(get("DATA_DIR"), "./data")}
	if api, err := outbound.ParseURL(get("URL")); err == nil {
		t.api = api
	}
	t.serveHost, t.servePort = settings.Address(get("HTTP_ADDR")).Split()
	t.servePort = cmp.Or(t.servePort, defaultAPIPort)
	return t
}

func (t target) isSet(key string) bool {
	_, isSet := t.source.Lookup(key)
	return isSet
}

// isAPIRemote reports whether LEDGERHOOK_URL names another host than the one that serve would use here.
func (t target) isAPIRemote() bool {
	if t.api == nil {
		return false
	}
	public, _ := t.source.Lookup("PUBLIC_URL")
	isOwn := t.api.Hostname() == t.serveHost || strings.TrimRight(public, "/") == strings.TrimRight(t.api.String(), "/")
	return !isOwn && !isLocalHost(t.api.Hostname())
}

func isLocalHost(host string) bool {
	return settings.IsLoopback(host) || host == "0.0.0.0" || host == "::"
}

// isNATSLocal reports whether NATS is the embedded server, or every address in LEDGERHOOK_NATS_URL is on this machine.
func (t target) isNATSLocal() bool {
	return t.nats == "" || !slices.ContainsFunc(strings.Split(t.nats, ","), func(address string) bool {
		address = strings.TrimSpace(address)
		if !strings.Contains(address, "://") {
			address = "nats://" + address
		}
		parsed, err := url.Parse(address)
		return err != nil || !isLocalHost(parsed.Hostname())
	})
}

// otherInstallation returns the origin of LEDGERHOOK_URL if it seems to belong to another installation than the
// NATS and the data folder of this environment, and otherwise "".
func otherInstallation(environ []string) string {
	t := readTarget(environ)
	if t.api == nil || !t.isNATSLocal() {
		return ""
	}
	// Another local port is another installation, or a tunnel to one, unless the user has said where NATS is and
	// not where the API is.
	isUnknown := (t.nats != "" || t.isSet("NATS_LISTEN")) && !t.isSet("HTTP_ADDR")
	isOtherPort := isLocalHost(t.api.Hostname()) && t.api.Port() != strconv.Itoa(t.servePort) && !isUnknown
	if t.isAPIRemote() || isOtherPort {
		return outbound.Origin(t.api)
	}
	return ""
}

// natsTargetWarnings returns the warnings for a command that uses NATS or the data folder. alternative may name another
// way to reach the installation at LEDGERHOOK_URL.
func natsTargetWarnings(environ []string, alternative string) []string {
	t := readTarget(environ)
	warnings := t.misspeltWarnings()
	other := otherInstallation(environ)
	if other == "" {
		return warnings
	}
	local := "the NATS on this machine that LEDGERHOOK_NATS_URL names"
	if t.nats == "" {
		local = "the NATS on this machine, or the folder " + t.dataDir
	}
	fix := "set LEDGERHOOK_NATS_URL to its NATS"
	if alternative != "" {
		fix = alternative + ", or " + fix
	}
	return append(warnings, fmt.Sprintf("LEDGERHOOK_URL names %s, but this command does not use it: it uses %s. To reach that installation, %s", other, local, fix))
}

// printWarnings prints each warning on a line of its own.
func printWarnings(errOut io.Writer, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(errOut, "warning:", terminal.Clean(warning))
	}
}

// apiTargetWarnings returns the warnings for a command that calls the API.
func apiTargetWarnings(environ []string) []string {
	t := readTarget(environ)
	warnings := t.misspeltWarnings()
	const calls = "LEDGERHOOK_URL is not set, so this command calls http://127.0.0.1:8080"
	switch {
	case t.api != nil:
	case t.servePort != defaultAPIPort:
		warnings = append(warnings, fmt.Sprintf("%s, and not the port %d of LEDGERHOOK_HTTP_ADDR", calls, t.servePort))
	case !t.isNATSLocal() && !t.isSet("API_KEY"): // a local server on that NATS would need the key to be set
		warnings = append(warnings, calls+", which may not be the installation that LEDGERHOOK_NATS_URL names")
	}
	return warnings
}

// otherURLName matches names that people try in place of LEDGERHOOK_URL.
var otherURLName = regexp.MustCompile(`^((API|BASE|SERVER)_(URL|ADDR|ADDRESS|HOST)|API|HOST|SERVER|ADDR|ADDRESS)$`)

// misspeltWarnings names the variables that are not settings, but look as if they chose the installation or the tenant.
func (t target) misspeltWarnings() (warnings []string) {
	for _, name := range t.source.Unknown(allKeys()) {
		key := strings.TrimPrefix(name, settings.Prefix)
		meant := nearest(key, []string{"URL", "NATS_URL", "DATA_DIR"})
		if otherURLName.MatchString(key) {
			meant = []string{"URL"}
		}
		switch {
		case key == "TENANT":
			warnings = append(warnings, name+" is not a setting, and is ignored; only --tenant chooses the tenant")
		case len(meant) > 0 && !t.isSet(meant[0]):
			warnings = append(warnings, fmt.Sprintf("%s is not a setting, and is ignored; did you mean %s%s?", name, settings.Prefix, meant[0]))
		}
	}
	return warnings
}

// emptyFilterWarnings names the filters that were given without a value, as an unset shell variable does.
func emptyFilterWarnings(flags *pflag.FlagSet) (warnings []string) {
	for _, name := range []string{"endpoint", "events", "id", "outcome", "balance"} {
		if flag := flags.Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			warnings = append(warnings, fmt.Sprintf("--%s is empty, which is the same as leaving it out", name))
		}
	}
	return warnings
}
