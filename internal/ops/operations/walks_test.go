package operations

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestACustomersWalksLeaveRoomForOthersAndForTheOperator(t *testing.T) {
	t.Parallel()
	w := walks{customers: map[string]bool{}}
	begin := func(tenant string, want error) func() {
		t.Helper()
		end, err := w.begin(Scope{Tenant: tenant, Customer: tenant != ""})
		require.ErrorIs(t, err, want)
		return end
	}
	end := begin("a", nil)
	begin("a", ErrBusy)
	begin("b", nil)
	begin("c", nil)
	begin("d", ErrBusy)
	begin("", nil)
	begin("", ErrBusy)
	end()
	begin("a", nil)
}
