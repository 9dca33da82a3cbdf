package main

import (
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/alerts"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// printMail prints nothing unless alert mail is waiting or cannot be sent.
func printMail(o *operator, mail *alerts.MailStatus) {
	if mail == nil || (mail.Waiting == 0 && mail.Problem == "") {
		return
	}
	if mail.Waiting > 0 {
		fmt.Fprintf(o.out, "Alert mail: %d waiting, the oldest for %s.\n", mail.Waiting, max(time.Since(mail.Oldest), 0).Round(time.Second))
	}
	if mail.Problem != "" {
		fmt.Fprintf(o.out, "No alert mail can be sent: %s\n", terminal.Clean(mail.Problem))
	}
	for _, refused := range mail.Refused {
		fmt.Fprintln(o.out, terminal.Clean(fmt.Sprintf("The mail to %s about %s was refused by %s", refused.To, refused.Endpoint, refused.Reason)))
	}
	fmt.Fprintln(o.out)
}
