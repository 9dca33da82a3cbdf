package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/services/api"
)

// introduce gives the API, if it is among the services, the settings of this process, and has it announce the portal once
// it listens. The services must have been configured.
func introduce(source *settings.Source, services []service, log *slog.Logger, logTo io.Writer) {
	described := describeSettings(source, services)
	described.StartedAt = time.Now().UTC()
	for _, s := range services {
		described.Services = append(described.Services, s.name)
	}
	keyOrigin := source.Origin(datadir.APIKey)
	for _, s := range services {
		if config, ok := s.config.(*api.Config); ok {
			config.Describe = func() operations.ProcessSettings { return described }
			config.Listening = func(address string) {
				announcePortal(log, logTo, portalAddress(config.PublicURL.Get(), address), keyOrigin)
			}
		}
	}
}

// portalAddress returns where a browser finds the portal. public is nil unless LEDGERHOOK_PUBLIC_URL is set.
func portalAddress(public *url.URL, listening string) *url.URL {
	if public != nil {
		return public.JoinPath("portal/")
	}
	host, port, _ := net.SplitHostPort(listening) // it is a listener's own address
	if ip := net.ParseIP(host); ip != nil && ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	return &url.URL{Scheme: "http", Host: net.JoinHostPort(host, port), Path: "/portal/"}
}

// announcePortal logs where the portal is, and where the key to sign in with is. On a terminal it also says so in plain
// text, which anywhere else would break a reader of the JSON log. A log of errors only, such as the demo's, gets neither.
func announcePortal(log *slog.Logger, logTo io.Writer, address *url.URL, keyOrigin string) {
	if strings.HasSuffix(keyOrigin, "_FILE") && strings.HasPrefix(keyOrigin, settings.Prefix+datadir.APIKey) {
		keyOrigin = "the file that " + keyOrigin + " names"
	}
	// The path has an attribute of its own, because the log removes the path of every URL.
	log.Info("serving the portal", "portal", outbound.Origin(address), "path", "/"+strings.TrimPrefix(address.Path, "/"),
		"sign_in", "with the API key in "+keyOrigin)
	if terminal.Is(logTo) && log.Enabled(context.Background(), slog.LevelWarn) {
		fmt.Fprintf(logTo, "\nThe portal is at %s\nSign in with the API key in %s, or run 'ledgerhook portal' for a link to one tenant.\n\n",
			terminal.Clean(address.String()), terminal.Clean(keyOrigin))
	}
}
