package changes

import (
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

func TestEveryFieldOfAnEndpointIsEitherRecordedOrKnownNotToBeASetting(t *testing.T) {
	t.Parallel()
	recorded := strings.Fields("ID Kind Tenant History Next Health OrderBy Hook Webhook Auth AlertEmails")
	notSettings := strings.Fields("Created Reused Skips RetryRequestedAt Global Later")
	for field := range reflect.TypeFor[endpoint.Endpoint]().Fields() {
		assert.Contains(t, append(recorded, notSettings...), field.Name, "add it to describeEndpoint if people can set it")
	}
}
