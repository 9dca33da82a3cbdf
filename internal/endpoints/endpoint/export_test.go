package endpoint

// WithoutLease makes Update return at once, for tests that have no sender.
func (r *Registry) WithoutLease() *Registry {
	r.lease = 0
	return r
}
