package main

import (
	"context"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
)

func newEncryption() *cobra.Command {
	return newGroup("encryption", "Change the key that encrypts stored secrets", operate(&cobra.Command{
		Use:   "reseal",
		Short: "Encrypt every stored secret with the current key",
		Long:  "Run it once every process has the new LEDGERHOOK_ENCRYPTION_KEY, and the old one in LEDGERHOOK_DECRYPTION_KEYS.",
		Args:  cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error {
		var result tenantendpoint.Resealed
		if err := o.Do(ctx, http.MethodPost, "/v1/encryption/reseal", nil, &result); err != nil {
			return err
		}
		return o.show(result, func() {
			fmt.Fprintf(o.out, "Endpoints resealed: %d. LEDGERHOOK_DECRYPTION_KEYS is no longer needed.\n", result.Endpoints)
		})
	}))
}
