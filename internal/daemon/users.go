package daemon

func (p *performer) addUser() error     { return p.accounts.Add(p.Account, p.Password) }
func (p *performer) removeUser() error  { return p.accounts.Remove(p.Account.Name) }
func (p *performer) setPassword() error { return p.accounts.SetPassword(p.Account.Name, p.Password) }

func (p *performer) listUsers() (err error) {
	p.reply.Accounts, err = p.accounts.List()
	return err
}

func (p *performer) newKey() error {
	key, err := p.accounts.NewKey(p.Account.Name)
	p.reply.Key = &key
	return err
}
