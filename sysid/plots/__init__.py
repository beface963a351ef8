"""Drawing. The numbers come from the model and from `sysid.validation`."""
