apiVersion: v2
name: rota
description: A store that stays correct when some of its machines crash, lie or are taken over
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
