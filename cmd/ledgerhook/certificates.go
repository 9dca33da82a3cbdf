// Some private authorities give certificates a negative serial number. curl accepts those, and Go does only with this setting.

//go:debug x509negativeserial=1

package main
