package endpoint_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

func TestOnlyPlainAddressesAreTaken(t *testing.T) {
	t.Parallel()
	var emails endpoint.Emails
	require.NoError(t, emails.EnvDecode("o'neil+hooks@acme.example, ops@acme.example,OPS@acme.example"))
	assert.Equal(t, endpoint.Emails{"o'neil+hooks@acme.example", "ops@acme.example"}, emails)
	for _, bad := range []string{
		"", "ops", "@acme.example", "ops@", "a@b@acme.example", "a@acme.example,b@acme.example", "Ops <ops@acme.example>", "<ops@acme.example>",
		"ops@acme.example\r\nBcc: x@y.example", " ops@acme.example", `"a>b"@acme.example`, "ops@[127.0.0.1]", "öps@acme.example", "ops@acme.example(x)",
		"ops@acme..example", "group:a@acme.example;", strings.Repeat("a", 250) + "@acme.example",
	} {
		_, err := endpoint.ParseEmails([]string{bad})
		assert.Error(t, err, bad)
	}
	_, err := endpoint.ParseEmails(slices.Repeat([]string{"a@acme.example"}, 11))
	assert.ErrorContains(t, err, "at most 10")
}
