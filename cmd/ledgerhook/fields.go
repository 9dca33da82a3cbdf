package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// printFields prints pairs of a name and a value, except those whose value is empty or 0.
func printFields(out io.Writer, fields ...[][2]any) {
	table := terminal.NewTable(out)
	for _, field := range slices.Concat(fields...) {
		if text := terminal.Cell(field[1]); text != "-" && text != "0" {
			table.Row(field[0], text)
		}
	}
	table.Flush()
}

// authFields describes the TLS and OAuth2 settings of an endpoint or a hook. Either may be nil.
func authFields(tls *client.TLSInfo, oauth2 *client.OAuth2Info) [][2]any {
	tls, oauth2 = cmp.Or(tls, &client.TLSInfo{}), cmp.Or(oauth2, &client.OAuth2Info{})
	return [][2]any{
		{"certificate", tls.Subject},
		{"certificate expires", tls.Expires},
		{"ca", tls.CASubject},
		{"ca expires", tls.CAExpires},
		{"token url", oauth2.TokenURL},
		{"client id", oauth2.ClientID},
		{"scopes", strings.Join(oauth2.Scopes, " ")},
		{"audience", oauth2.Audience},
	}
}

// plural returns a count with its noun, such as "1 delivery" or "2 deliveries".
func plural[N int | uint64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	if stem, ok := strings.CutSuffix(noun, "ry"); ok {
		return fmt.Sprintf("%d %sries", n, stem)
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
