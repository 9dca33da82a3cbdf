package testbed

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"
	"github.com/stretchr/testify/require"
)

// A Mail is one message that a MailServer has taken.
type Mail struct {
	From   string
	To     []string
	Header mail.Header
	// Body is decoded, and has Unix line ends.
	Body      string
	Encrypted bool
}

// A MailServer is an SMTP server on loopback. Set its fields before Start.
type MailServer struct {
	Address string
	// Password, if set, is required of every client, with any user.
	Password string
	// Certificate, if set, is offered by STARTTLS, or from the first byte if ImplicitTLS is set.
	Certificate *Issued
	ImplicitTLS bool

	tb       testing.TB
	mu       sync.Mutex
	mails    []Mail
	refusals map[string]int
	signIns  int
}

// NewMailServer returns a server that has an address, and does not listen yet.
func NewMailServer(tb testing.TB) *MailServer {
	tb.Helper()
	return &MailServer{tb: tb, Address: Address(tb), refusals: map[string]int{}}
}

// Start listens until the test ends.
func (s *MailServer) Start() *MailServer {
	s.tb.Helper()
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", s.Address)
	require.NoError(s.tb, err)
	server := smtp.NewServer(smtp.BackendFunc(func(conn *smtp.Conn) (smtp.Session, error) { return &mailSession{server: s, conn: conn}, nil }))
	server.AllowInsecureAuth, server.ErrorLog = true, log.New(io.Discard, "", 0)
	if s.Certificate != nil {
		server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{s.Certificate.Pair}}
	}
	if s.ImplicitTLS {
		listener = tls.NewListener(listener, server.TLSConfig)
	}
	go func() { _ = server.Serve(listener) }()
	s.tb.Cleanup(func() { _ = errors.Join(server.Close(), listener.Close()) })
	return s
}

// Refuse makes the server refuse a recipient with an SMTP code. The code 0 ends that.
func (s *MailServer) Refuse(address string, code int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusals[address] = code
}

// Mails returns what the server has taken, in order.
func (s *MailServer) Mails() []Mail {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.mails)
}

// Wait returns the mails once there are at least n.
func (s *MailServer) Wait(n int) []Mail {
	s.tb.Helper()
	Eventually(s.tb, "mail", func() bool { return len(s.Mails()) >= n })
	return s.Mails()
}

// SignIns counts the passwords that the server has been sent, right or wrong.
func (s *MailServer) SignIns() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.signIns
}

type mailSession struct {
	server   *MailServer
	conn     *smtp.Conn
	signedIn bool
	mail     Mail
}

func (*mailSession) AuthMechanisms() []string { return []string{sasl.Plain} }
func (*mailSession) Logout() error            { return nil }
func (s *mailSession) Reset()                 { s.mail = Mail{} }

func (s *mailSession) Auth(string) (sasl.Server, error) {
	return sasl.NewPlainServer(func(_, _, password string) error {
		s.server.mu.Lock()
		defer s.server.mu.Unlock()
		s.server.signIns++
		s.signedIn = password == s.server.Password
		if !s.signedIn {
			return &smtp.SMTPError{Code: 535, Message: "wrong password " + password}
		}
		return nil
	}), nil
}

func (s *mailSession) Mail(from string, _ *smtp.MailOptions) error {
	if s.server.Password != "" && !s.signedIn {
		return smtp.ErrAuthRequired
	}
	s.mail.From = from
	return nil
}

func (s *mailSession) Rcpt(to string, _ *smtp.RcptOptions) error {
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	if code := s.server.refusals[to]; code != 0 {
		return &smtp.SMTPError{Code: code, Message: "no such mailbox"}
	}
	s.mail.To = append(s.mail.To, to)
	return nil
}

func (s *mailSession) Data(r io.Reader) error {
	msg, err := mail.ReadMessage(r)
	if err != nil {
		return err
	}
	body, err := io.ReadAll(quotedprintable.NewReader(msg.Body))
	if err != nil {
		return err
	}
	s.mail.Header, s.mail.Body = msg.Header, strings.ReplaceAll(string(body), "\r\n", "\n")
	_, s.mail.Encrypted = s.conn.TLSConnectionState()
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	s.server.mails = append(s.server.mails, s.mail)
	return nil
}
