package endpoint

import (
	"fmt"
	"net/mail"
	"slices"
	"strings"
)

const (
	maxEmails = 10
	// maxEmailLength is the longest address that SMTP can carry.
	maxEmailLength = 254
)

// Emails are the addresses that are told when an endpoint starts failing, is disabled or recovers.
type Emails []string

// ParseEmails checks each address, and leaves out those that repeat an earlier one.
func ParseEmails(addresses []string) (emails Emails, err error) {
	if len(addresses) > maxEmails {
		return nil, fmt.Errorf("has %d addresses, and at most %d are allowed", len(addresses), maxEmails)
	}
	for _, address := range addresses {
		if !isPlainAddress(address) {
			return nil, fmt.Errorf("%.80q is not a plain ASCII address such as ops@example.com", address)
		}
		if !emails.Has(address) {
			emails = append(emails, address)
		}
	}
	return emails, nil
}

// isPlainAddress reports whether text is one address with no name, comment, quoting or IP address, so that it means
// the same in a header and in an SMTP command.
func isPlainAddress(text string) bool {
	if len(text) > maxEmailLength || strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || r == '[' }) {
		return false
	}
	parsed, err := mail.ParseAddress(text)
	return err == nil && parsed.Address == text
}

// EnvDecode reads addresses that are separated by commas.
func (e *Emails) EnvDecode(text string) (err error) {
	*e, err = ParseEmails(strings.Fields(strings.ReplaceAll(text, ",", " ")))
	return err
}

// Has reports whether the address is one of e, ignoring case.
func (e Emails) Has(address string) bool {
	return slices.ContainsFunc(e, func(own string) bool { return strings.EqualFold(own, address) })
}
