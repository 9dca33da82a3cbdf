package tenantendpoint

import (
	"errors"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

// applyAlertEmails applies the field alert_emails. While mail is off, it still lets a client remove addresses, or send
// back those that it has read.
func (s *Store) applyAlertEmails(given *[]string, e *endpoint.Endpoint) error {
	if given == nil {
		return nil
	}
	emails, err := endpoint.ParseEmails(*given)
	if err != nil {
		return err
	}
	if !s.config.MailIsOn && slices.ContainsFunc(emails, func(address string) bool { return !e.AlertEmails.Has(address) }) {
		return errors.New("cannot be used, because mail is off; the operator turns it on with LEDGERHOOK_SMTP_URL and LEDGERHOOK_MAIL_FROM")
	}
	e.AlertEmails = emails
	return nil
}

// MailIsOn reports whether an endpoint can be given alert_emails.
func (s *Store) MailIsOn() bool { return s.config.MailIsOn }
