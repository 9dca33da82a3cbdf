package alerts

import (
	"cmp"
	"errors"
	"net"
	"net/mail"
	"net/url"
	"strconv"
	"strings"
	"unicode"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// Config says how mail is sent. Without a Server, none is.
type Config struct {
	Server Server `env:"SMTP_URL"`
	// From is an address, with or without a name.
	From string          `env:"MAIL_FROM"`
	CAs  outbound.Bundle `env:"CA_BUNDLE"`
}

// IsOn reports whether mail is sent.
func (c *Config) IsOn() bool { return c.Server.host != "" }

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	switch {
	case !c.IsOn() && c.From == "":
		return nil
	case !c.IsOn():
		return settings.Invalid("SMTP_URL", "is required with LEDGERHOOK_MAIL_FROM, such as smtp://user:password@mail.example.com:587")
	case c.From == "":
		return settings.Invalid("MAIL_FROM", "is required with LEDGERHOOK_SMTP_URL, such as webhooks@example.com")
	}
	if _, err := mail.ParseAddress(c.From); err != nil || strings.ContainsFunc(c.From, unicode.IsControl) {
		return settings.Invalid("MAIL_FROM", "%.80q is not an address such as webhooks@example.com or Acme <webhooks@example.com>", c.From)
	}
	return nil
}

// A security says how a connection to the mail server is encrypted.
type security int

const (
	startTLS security = iota
	// startTLSIfOffered is the default for a server on this machine.
	startTLSIfOffered
	implicitTLS
	noTLS
)

// A Server is a mail server, with the credentials for it. Printing it shows no password.
type Server struct {
	host           string
	port           int
	security       security
	user, password string
}

func (s Server) String() string { return net.JoinHostPort(s.host, strconv.Itoa(s.port)) }

// EnvDecode reads an smtp:// or smtps:// URL. Its errors never repeat the text, which may have a password.
func (s *Server) EnvDecode(text string) error {
	if text == "" {
		return nil
	}
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || (u.Scheme != "smtp" && u.Scheme != "smtps") || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || u.Fragment != "" {
		return errors.New("must be like smtp://user:password@mail.example.com:587 or smtps://mail.example.com, " +
			"with characters such as / ? # % in the password percent-encoded")
	}
	server := Server{host: u.Hostname(), user: u.User.Username()}
	server.password, _ = u.User.Password()
	if (server.user == "") != (server.password == "") {
		return errors.New("must have both a user and a password, or neither")
	}
	isLocal, defaultPort := settings.IsLoopback(server.host), "587"
	switch {
	case u.Scheme == "smtps" && u.RawQuery == "":
		server.security, defaultPort = implicitTLS, "465"
	case u.Scheme == "smtp" && u.RawQuery == "" && isLocal:
		server.security = startTLSIfOffered
	case u.Scheme == "smtp" && (u.RawQuery == "" || u.RawQuery == "starttls=true"):
		server.security = startTLS
	case u.Scheme == "smtp" && u.RawQuery == "starttls=false":
		server.security = noTLS
	default:
		return errors.New("takes no options except ?starttls=true or ?starttls=false, after smtp://")
	}
	if server.security == noTLS && server.password != "" && !isLocal {
		return errors.New("would send its password in the clear; remove the password or starttls=false")
	}
	server.port, err = strconv.Atoi(cmp.Or(u.Port(), defaultPort))
	if err != nil || server.port < 1 || server.port > 65535 {
		return errors.New("must have a port from 1 to 65535")
	}
	*s = server
	return nil
}
