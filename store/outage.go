package store

// Outage says why one of the volume's servers cannot be used at present, or returns nil. It asks no server.
func (v *Volume) Outage() error { return v.outageNow() }
