package main

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// portalAddress returns where a browser finds the portal. public is nil unless LEDGERHOOK_PUBLIC_URL is set.
func portalAddress(public *url.URL, listening string) string {
	if public != nil {
		return strings.TrimRight(public.String(), "/") + "/portal/"
	}
	host, port, _ := net.SplitHostPort(listening) // it is a listener's own address
	if ip := net.ParseIP(host); ip != nil && ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	return "http://" + net.JoinHostPort(host, port) + "/portal/"
}

// announcePortal logs where the portal is, and where the key to sign in with is. On a terminal it also says so in plain
// text, which anywhere else would break a reader of the JSON log.
func announcePortal(log *slog.Logger, logTo io.Writer, address, keyOrigin string) {
	if strings.HasSuffix(keyOrigin, "_FILE") && strings.HasPrefix(keyOrigin, settings.Prefix+datadir.APIKey) {
		keyOrigin = "the file that " + keyOrigin + " names"
	}
	log.Info("serving the portal", "portal", address, "sign_in", "with the API key in "+keyOrigin)
	if terminal.Is(logTo) {
		fmt.Fprintf(logTo, "\nThe portal is at %s\nSign in with the API key in %s, or run 'ledgerhook portal' for a link.\n\n",
			terminal.Clean(address), terminal.Clean(keyOrigin))
	}
}
