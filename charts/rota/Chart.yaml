apiVersion: v2
name: rota
description: A store that stays correct when some of its machines crash, lie or are taken over
type: application
version: 0.2.0-dev
appVersion: 0.2.0-dev
kubeVersion: ">=1.27.0-0"
