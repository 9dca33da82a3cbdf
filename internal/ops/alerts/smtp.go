package alerts

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/wneessen/go-mail"
	"github.com/wneessen/go-mail/smtp"
)

const (
	// sessionTimeout and sessionBytes bound the whole exchange for one mail, and what the server may send in it.
	sessionTimeout = 30 * time.Second
	sessionBytes   = 1 << 20
)

// A refusal is a mail server's response that is about one mail or its recipient, and not about the server.
type refusal struct {
	error
	permanent bool
}

// send passes one mail to the server, on a connection of its own. Its error is a *refusal if other mails may succeed.
func (c *Config) send(ctx context.Context, msg *mail.Msg) error {
	ctx, cancel := context.WithTimeout(ctx, sessionTimeout)
	defer cancel() // this also closes the connection
	err := c.converse(ctx, msg)
	if msg.IsDelivered() {
		return nil // the server has the mail, even if it then broke off
	}
	if ctx.Err() != nil {
		return fmt.Errorf("the mail server %s did not take the mail within %s", c.Server, sessionTimeout)
	}
	text := err.Error()
	if c.Server.password != "" {
		text = strings.ReplaceAll(text, c.Server.password, "[redacted]")
	}
	text, _, _ = strings.Cut(text, ", affected ")
	if strings.Contains(text, "does not support STARTTLS") {
		text = "it does not offer STARTTLS; use smtps://, or add ?starttls=false to LEDGERHOOK_SMTP_URL for a relay without a password"
	}
	described := fmt.Errorf("the mail server %s: %s", c.Server, oneLine(text, maxReason))
	if failure, ok := errors.AsType[*mail.SendError](err); ok && isAboutOneMail(failure) {
		return &refusal{error: described, permanent: !failure.IsTemp()}
	}
	return described
}

func isAboutOneMail(failure *mail.SendError) bool {
	const noResponse, shuttingDown, mustAuthenticate = 0, 421, 530
	return (failure.Reason == mail.ErrSMTPRcptTo || failure.Reason == mail.ErrSMTPDataClose) &&
		!slices.Contains([]int{noResponse, shuttingDown, mustAuthenticate}, failure.ErrorCode())
}

func (c *Config) converse(ctx context.Context, msg *mail.Msg) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", c.Server.String())
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	tlsConfig := &tls.Config{ServerName: c.Server.host, RootCAs: c.CAs.Pool(), MinVersion: tls.VersionTLS12}
	var session net.Conn = &limitedConn{Conn: conn, reader: io.LimitReader(conn, sessionBytes)}
	policy := mail.NoTLS
	switch c.Server.security {
	case implicitTLS:
		session = tls.Client(session, tlsConfig)
	case startTLS:
		policy = mail.TLSMandatory
	case startTLSIfOffered:
		policy = mail.TLSOpportunistic
	}
	client, err := mail.NewClient(c.Server.host, mail.WithTLSPolicy(policy), mail.WithTLSConfig(tlsConfig),
		mail.WithTimeout(sessionTimeout), mail.WithoutNoop(), mail.WithoutRset(),
		mail.WithDialContextFunc(func(context.Context, string, string) (net.Conn, error) { return session, nil }))
	if err != nil {
		return err
	}
	server, err := client.DialToSMTPClientWithContext(ctx)
	if err != nil {
		return err
	}
	if err := c.Server.signIn(server, conn.RemoteAddr()); err != nil {
		return err
	}
	err = client.SendWithSMTPClient(server, msg)
	// The result is known, so a server that is slow to say goodbye must not keep it from being recorded.
	defer time.AfterFunc(time.Second, func() { _ = conn.Close() }).Stop()
	_ = server.Quit()
	return err
}

// signIn gives the server the password, if there is one. It goes by the address that was reached, because a name
// such as mail.localhost may resolve to another machine.
func (s Server) signIn(server *smtp.Client, peer net.Addr) error {
	if s.password == "" {
		return nil
	}
	_, isEncrypted := server.TLSConnectionState()
	if tcp, _ := peer.(*net.TCPAddr); !isEncrypted && (tcp == nil || !tcp.IP.IsLoopback()) {
		return errors.New("the connection is not encrypted, so the password was not sent")
	}
	_, offer := server.Extension("AUTH")
	var auth smtp.Auth
	switch methods := strings.Fields(strings.ToUpper(offer)); {
	case slices.Contains(methods, "PLAIN"):
		auth = smtp.PlainAuth("", s.user, s.password, s.host, true)
	case slices.Contains(methods, "LOGIN"):
		auth = smtp.LoginAuth(s.user, s.password, s.host, true)
	case slices.Contains(methods, "CRAM-MD5"):
		auth = smtp.CRAMMD5Auth(s.user, s.password)
	default:
		return errors.New("it offers none of AUTH PLAIN, LOGIN and CRAM-MD5; remove the password from LEDGERHOOK_SMTP_URL, or use another port")
	}
	if err := server.Auth(auth); err != nil {
		return fmt.Errorf("cannot sign in with the user and password of LEDGERHOOK_SMTP_URL: %w", err)
	}
	return nil
}

type limitedConn struct {
	net.Conn
	reader io.Reader
}

func (c *limitedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }
